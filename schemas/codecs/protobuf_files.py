"""Turn the `.proto` files that a registry holds into descriptors."""

import base64
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc_tools.protoc
from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

# A registry keeps no copy of these, since every client has them.
_BUILT_IN = {
    "google.protobuf": "descriptor any source_context type api duration empty field_mask struct "
    "timestamp wrappers",
    "google.type": "calendar_period color date datetime dayofweek decimal expr fraction interval "
    "latlng localized_text money month phone_number postal_address quaternion timeofday",
    "confluent_kafka.schema_registry.confluent": "meta type.decimal",
}
_MAIN_FILE = "tripcast-main.proto"


def load_file(schema: str, imports: Mapping[str, str]) -> FileDescriptor:
    """`imports` are by file name, each after those that it imports. Raises ValueError.

    Confluent's registry hands out descriptors in base64. Others give what was registered, which
    from a Java producer is text.
    """
    files = dict(_built_in_files())
    pool = DescriptorPool()
    for name, each in {**imports, _MAIN_FILE: schema}.items():
        if name not in files:
            files[name] = _from_base64(each) or _compiled(each, list(files.values()))
            files[name].name = name
    try:
        for file in files.values():
            pool.Add(file)
    except TypeError as error:
        raise ValueError(f"it is not Protobuf: {error}") from None
    return pool.FindFileByName(_MAIN_FILE)


def as_base64(file: FileDescriptor) -> str:
    """The form in which Confluent's Python clients register and expect a schema."""
    return base64.b64encode(file.serialized_pb).decode()


@cache
def _built_in_files() -> dict[str, FileDescriptorProto]:
    descriptors = (
        import_module(f"{package}.{name}_pb2").DESCRIPTOR
        for package, names in _BUILT_IN.items()
        for name in names.split()
    )
    return {each.name: FileDescriptorProto.FromString(each.serialized_pb) for each in descriptors}


def _from_base64(schema: str) -> FileDescriptorProto | None:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(schema, validate=True))
    except (ValueError, DecodeError):
        return None


def _compiled(text: str, known: list[FileDescriptorProto]) -> FileDescriptorProto:
    """protoc runs as a process, since it writes its errors to stderr."""
    with TemporaryDirectory(prefix="tripcast-") as folder:
        Path(folder, _MAIN_FILE).write_text(text, encoding="utf-8")
        Path(folder, "known").write_bytes(FileDescriptorSet(file=known).SerializeToString())
        flags = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=made", _MAIN_FILE]
        command = [sys.executable, "-m", grpc_tools.protoc.__name__, *flags]
        done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        if not done.returncode:
            return FileDescriptorSet.FromString(Path(folder, "made").read_bytes()).file[0]
    if faults := [line for line in done.stderr.splitlines() if line.startswith(_MAIN_FILE)]:
        raise ValueError(f"it is not Protobuf: line {faults[-1].partition(':')[2]}")
    raise OSError(f"protoc ended with status {done.returncode}")
