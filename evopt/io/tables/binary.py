"""Excel workbooks and Parquet files."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import pandas as pd

from evopt.errors import InputError, listing
from evopt.io.report import ReadReport, quoted
from evopt.io.tables.cells import EXCEL_EPOCH, SAMPLE_ROWS, Cells, Row, as_cells, is_dated
from evopt.io.tables.source import check_cells, check_size

SHEET_ROWS = 2**20


def read_workbook(data: bytes, sheet: str | None, report: ReadReport) -> Cells:
    """Read the sheet named, or else the visible one with the most dated rows."""
    with _refusing_damage("xlsx workbook"):
        sheets = _read_sheets(data, sheet, report)
    if not sheets:
        raise InputError("the workbook is empty" if sheet is None else f"sheet {quoted(sheet)} is empty")
    dated = {name: sum(map(is_dated, islice(grid.rows.values(), SAMPLE_ROWS))) for name, grid in sheets.items()}
    chosen = max(sheets, key=lambda name: (dated[name], len(sheets[name].rows)))
    report.row_word = "row"
    report.note(f"format: workbook, sheet {quoted(chosen)}")
    if others := [quoted(name) for name in sheets if name != chosen and dated[name] > 1]:
        report.warnings.append(
            f"only sheet {quoted(chosen)} was read, not {listing(others)}; choose with {report.setting('sheet')}"
        )
    return sheets[chosen]


def _read_sheets(data: bytes, wanted: str | None, report: ReadReport) -> dict[str, Cells]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError("is a zip archive but not an xlsx workbook; unpack it, or save it as xlsx or CSV")
        check_size(sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
    sheets: dict[str, Cells] = {}
    cell_count = 0
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions it drops, none of which holds a value.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            names = listing(map(quoted, book.sheetnames), most=15)
            raise InputError(f"has no sheet {quoted(wanted)}; give {report.setting('sheet')} one of {names}")
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible" if wanted is None else sheet.title != wanted:
                continue
            grid = Cells({}, epoch_days=(book.epoch - EXCEL_EPOCH).days)
            stated_rows = sheet.max_row or SHEET_ROWS
            sheet.reset_dimensions()  # Many writers state them wrongly.
            for number, values in enumerate(report.pace(sheet.iter_rows(values_only=True), stated_rows), start=1):
                cell_count += len(values) + 1
                check_cells(cell_count)
                if any(cells := as_cells(values)):
                    sheets.setdefault(sheet.title, grid).rows[number] = cells
    return sheets


def read_parquet(data: bytes, report: ReadReport) -> Cells:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("reading Parquet needs pyarrow: pip install pyarrow") from error
    with _refusing_damage("Parquet file"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        layout = file.metadata
        check_cells(layout.num_rows * layout.num_columns)
        groups = map(layout.row_group, range(layout.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), "the unpacked file")
        frame = file.read().to_pandas(ignore_metadata=True)
        records = report.pace(frame.itertuples(index=False, name=None), len(frame))
        rows: dict[int, Row] = dict(enumerate(map(as_cells, records), start=1))
    zones = {str(kind.tz) for kind in frame.dtypes if isinstance(kind, pd.DatetimeTZDtype)}
    report.row_word = "record"
    report.note("format: Parquet")
    return Cells(rows, list(as_cells(frame.columns)), [f"time zone: {zone}" for zone in zones if len(zones) == 1])


@contextmanager
def _refusing_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The zip, XML and Arrow parsers share no narrower base class.
        raise InputError(f"is not a readable {kind}: {quoted(error, 100)}") from error
