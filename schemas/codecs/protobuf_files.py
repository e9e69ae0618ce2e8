"""Turn the `.proto` files that a registry holds into descriptors."""

import base64
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc_tools.protoc
from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

# A registry keeps no copy of these, since every client has them.
_BUILT_IN = {
    "google.protobuf": "descriptor any source_context type api duration empty field_mask struct "
    "timestamp wrappers",
    "google.type": "calendar_period color date datetime dayofweek decimal expr fraction interval "
    "latlng localized_text money month phone_number postal_address quaternion timeofday",
    "confluent_kafka.schema_registry.confluent": "meta type.decimal type.variant types.decimal",
}
_MAIN_FILE = "tripcast-main.proto"
# Text that was made from a descriptor, as Java's is, spells out each map's entry as a message with
# this option. protoc refuses that, so another option, of no effect here, stands in while it runs.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_STAND_IN = "option no_standard_descriptor_accessor = true;"


def load_file(schema: str, imports: Mapping[str, str]) -> FileDescriptor:
    """`imports` are by file name, each after those that it imports. Raises ValueError.

    Each is the text of a `.proto` file, or its descriptor in base64.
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
        Path(folder, _MAIN_FILE).write_text(_MAP_ENTRY.sub(_STAND_IN, text), encoding="utf-8")
        Path(folder, "known").write_bytes(FileDescriptorSet(file=known).SerializeToString())
        flags = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=made", _MAIN_FILE]
        command = [sys.executable, "-m", grpc_tools.protoc.__name__, *flags]
        done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        if not done.returncode:
            file = FileDescriptorSet.FromString(Path(folder, "made").read_bytes()).file[0]
            _restore_map_entries(file.message_type)
            return file
    if faults := [line for line in done.stderr.splitlines() if line.startswith(_MAIN_FILE)]:
        raise ValueError(f"it is not Protobuf: line {faults[-1].partition(':')[2]}")
    raise OSError(f"protoc ended with status {done.returncode}")


def _restore_map_entries(messages: Iterable[DescriptorProto]) -> None:
    for message in messages:
        names = [field.name for field in message.field]
        if message.options.no_standard_descriptor_accessor and names == ["key", "value"]:
            message.options.ClearField("no_standard_descriptor_accessor")
            message.options.map_entry = True
        _restore_map_entries(message.nested_type)
