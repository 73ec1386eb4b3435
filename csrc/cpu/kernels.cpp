// Compiled once per instruction set, with BWLER_ISA as its name.
#include "cpu/kernels.hpp"

#include "cpu/cg.hpp"
#include "cpu/elimination.hpp"
#include "cpu/evaluate.hpp"
#include "cpu/folded.hpp"
#include "cpu/gradient.hpp"
#include "cpu/householder.hpp"
#include "cpu/kronecker.hpp"
#include "cpu/local.hpp"
#include "cpu/low_rank.hpp"
#include "cpu/rows.hpp"
#include "cpu/scatter.hpp"
#include "cpu/spectral.hpp"
#include "cpu/stages.hpp"
#include "cpu/sweeps.hpp"
#include "cpu/windowed.hpp"

namespace bwler::cpu {

template <class T, int taps>
static constexpr InterpolationKernels<T> kWindowed = {evaluate_windowed_part<T, taps>,
                                                      scatter_windowed_part<T, taps>};

template <class T>
static constexpr Kernels<T> kKernels = {kVectors * kLanes<T>,
                                        {evaluate_part<T>, scatter_part<T>},
                                        kWindowed<T, kNarrow>,
                                        kWindowed<T, (sizeof(T) == 8 ? kWide : kNarrow)>,
                                        {evaluate_local_part<T>, scatter_local_part<T>},
                                        gradient_part<T>,
                                        gradient_local_part<T>,
                                        basis_part<T>,
                                        apply_folded_part<T>,
                                        apply_form_part<T>,
                                        add_low_rank_part<T>,
                                        conjugate<T>,
                                        advance<T>,
                                        apply_spectral_part<T>,
                                        apply_sweeps_part<T>};

const InstructionSet BWLER_ISA = {
    kKernels<float>,
    kKernels<double>,
    {eliminate_panel, reflect_columns, substitute_forward, substitute_backward, contract_first,
     multiply_lines, sum_waves, add_multiple, add_product, inner_product},
    {invert_panel,
     update_rows,
     {solve_lower<double>, solve_upper_transposed<double>, solve_symmetric_up, solve_lower<float>,
      solve_upper_transposed<float>},
     {solve_upper<double>, solve_lower_transposed<double>, solve_symmetric_down, solve_upper<float>,
      solve_lower_transposed<float>}}};

}  // namespace bwler::cpu
