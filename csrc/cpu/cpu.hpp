// The CPU back end. A result depends on the instruction set and the thread count, never on timing.
#pragma once

#include <string>
#include <vector>

#include "arguments.hpp"

namespace bwler::cpu {

// Returns whether any point lay outside its axis.
template <class T>
bool evaluate(const Interpolation<T>& work, int threads);

template <class T>
void scatter(const Interpolation<T>& work, int threads);

template <class T>
bool gradient(const PointsGradient<T>& job, int threads);

// Returns whether any point lay outside the axis.
template <class T>
bool basis(const BasisRows<T>& work, int threads);

template <class T>
void apply_folded(const FoldedProduct<T>& work, int threads);

template <class T>
void apply_form(const FoldedForm<T>& form, int threads);

template <class T>
void apply_low_rank(const LowRank<T>& work, int threads);

// `lines.n` counts the nodes, also where the input or the output is on a fine grid.
template <class T>
void apply_spectral(const Lines<T>& lines, const SpectralMap<T>& map, int threads);

// The output may be the input.
template <class T>
void apply_sweeps(const Sweeps<T>& work, int threads);

// Needs inner == 1.
template <class T>
void apply_recurrence(const Lines<T>& lines, const Derivative<T>& derivative, int threads);

// The instruction sets that this processor runs, best first.
std::vector<std::string> supported_isas();
std::string current_isa();
void select_isa(const std::string& name);

}  // namespace bwler::cpu
