"""Small workbooks that would take gigabytes to read."""

import io
from zipfile import ZIP_DEFLATED, ZipFile

from openpyxl import Workbook

_MAIN = "xmlns='http://schemas.openxmlformats.org/spreadsheetml/2006/main'"
_OFFICE = "urn:oasis:names:tc:opendocument:xmlns"


def _zipped(members):
    with ZipFile(content := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def _xlsx(rows, shared=""):
    Workbook().save(empty := io.BytesIO())
    with ZipFile(empty) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = f"<worksheet {_MAIN}><sheetData>{rows}</sheetData></worksheet>"
    members["xl/worksheets/sheet1.xml"] = sheet
    members["xl/sharedStrings.xml"] = f"<sst {_MAIN}><si><t>{shared}</t></si></sst>"
    return _zipped(members)


def _shared_string(cells):
    rows = (f"<row r='{n}'><c r='A{n}' t='s'><v>0</v></c></row>" for n in range(1, cells + 1))
    return _xlsx("".join(rows), "x" * 32_000)


def _far_corner(reference, row):
    first = "<row r='1'><c r='A1'><v>1</v></c></row>"
    return _xlsx(f"{first}<row r='{row}'><c r='{reference}{row}'><v>1</v></c></row>")


def _ods():
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    rows = (
        f"<table:table-row>{cell}</table:table-row>"
        '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/>'
        '</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="80"/>'
        f"{cell}</table:table-row>"
    )
    content = (
        f'<office:document-content xmlns:office="{_OFFICE}:office:1.0" '
        f'xmlns:table="{_OFFICE}:table:1.0"><office:body><office:spreadsheet>'
        f'<table:table table:name="a">{rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    mimetype = "application/vnd.oasis.opendocument.spreadsheet"
    return _zipped({"mimetype": mimetype, "META-INF/manifest.xml": "<m/>", "content.xml": content})


OVERSIZED = {
    "shared-string.xlsx": lambda: _shared_string(100_000),
    "single-quotes.xlsx": lambda: _far_corner("CQ", 1_000_000),
    "far-cell.ods": _ods,
}
