"""The container of every file that bwler saves: safetensors, with a versioned JSON header."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

PathLike = str | os.PathLike[str]

# What this bwler writes. It reads every earlier version too, and its caller upgrades the content.
VERSIONS = {"solution": 4, "batch": 2, "checkpoint": 3}


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Gives a file to write, which then takes the place of `path` in one step."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    partial = target.with_name(
        f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}.partial{target.suffix}"
    )
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _digest(content: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(content.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(
            f"{name} {str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}".encode()
        )
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write(path: PathLike, kind: str, content: Any) -> None:
    """Saves dicts, lists, numbers and strings as JSON, and the tensors among them beside it."""
    tensors: dict[str, Tensor] = {}

    def refer(tensor: Any) -> Any:
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"cannot save {tensor!r}: only tensors, numbers, strings and lists can be"
            )
        if tensor.dtype == torch.complex128:  # which safetensors lacks
            return {"$complex": refer(torch.view_as_real(tensor.resolve_conj()))}
        name = str(len(tensors))
        tensors[name] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}

    text = json.dumps(content, default=refer)
    header = {"format": f"bwler {kind}", "version": str(VERSIONS[kind]), "content": text}
    with replacing(path) as partial:
        partial.write_bytes(
            safetensors.torch.save(tensors, header | {"sha256": _digest(text, tensors)})
        )


def read(path: PathLike, kind: str, *others: str) -> tuple[Any, int]:
    """The content, and the version of its format. It may also be of one of the `others`."""
    Path(path).open("rb").close()  # for Python's own error if it is missing or a folder
    try:
        with safetensors.safe_open(path, "pt", device="cpu") as file:
            header = file.metadata() or {}
            kind = next((x for x in others if header.get("format") == f"bwler {x}"), kind)
            if header.get("format") != f"bwler {kind}":
                found = (
                    f"a {header['format']}"
                    if "bwler" in header.get("format", "")
                    else "from another program"
                )
                raise ValueError(f"{path} is not a bwler {kind}: it is {found}")
            if header.get("version") not in [str(k + 1) for k in range(VERSIONS[kind])]:
                raise ValueError(
                    f"{path} has format version {header.get('version')}, which is newer than this "
                    f"bwler's {VERSIONS[kind]}; upgrade bwler"
                )
            with torch.device("cpu"):
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is not a bwler {kind}, or is cut short or damaged ({error})"
        ) from error
    if header.get("sha256") != _digest(header.get("content", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum is wrong. Restore it from a copy")

    def resolve(entry: dict[str, Any]) -> Any:
        if "$complex" in entry:
            return torch.view_as_complex(entry["$complex"])
        return tensors[entry["$tensor"]] if "$tensor" in entry else entry

    return json.loads(header["content"], object_hook=resolve), int(header["version"])


def require(condition: object, fault: str) -> None:
    """Checks what was read from a file. The caller adds the file's name to the `fault`."""
    if not condition:
        raise ValueError(fault)
