"""A table of the samples that may be assigned to founders, with their sexes, demes or founders."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from popsim.io.pedigrees.sex_codes import PLINK_CODES, normalize_sex
from popsim.io.tables.columns import ColumnMatcher, describe_columns
from popsim.model.pedigrees.ids import format_id
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike, find_closest_name, parse_path

if TYPE_CHECKING:
    from popsim.io.tables.table import Table

SampleTable = PathLike | Mapping[Any, str] | Collection[str]

_ROLES = ColumnMatcher(
    {
        "sample": r"(vcf)?sample(id|name)?s?",
        "founder": r"founder(id)?s?",
        "sex": {"sex", "gender"},
        "deme": {"deme"},
    },
    {"sample": {"id", "iid", "individual", "line", "accession"}, "deme": {"pop", "population"}},
)


class SampleRow(NamedTuple):
    """One row. What it does not say is empty."""

    sample: str
    founder: str = ""
    sex: str = ""
    deme: str = ""


def _find_columns(table: Table) -> dict[str, int]:
    """Without a header it is a list of samples, or ped-sim's table of samples and M or F."""
    if any(table.names):
        matches = _ROLES.find_columns(table.names)
        if matches["sample"]:
            return {role: groups[0][0] for role, groups in matches.items() if groups}
    elif len(table.columns) == 1:
        return {"sample": 0}
    elif len(table.columns) == 2 and all(
        normalize_sex(cell) in "FM" for cell in table.get_cells(1)
    ):
        return {"sample": 0, "sex": 1}
    cells = table.names if any(table.names) else next(table.iter_rows(1)).cells
    raise PopsimError(
        f"{table.source} needs a header that names the column sample, and any of founder, sex and "
        f"deme. {describe_columns(cells)}"
    )


def _load_table(source: Any, sample_names: Collection[str]) -> Table:
    """Return the table of a data frame or of a file."""
    from popsim.io.tables.frames import convert_frame
    from popsim.io.tables.reader import read_table
    from popsim.io.tables.table import TableFormat

    def is_header(cells: list[str]) -> bool:
        has_sample = any(cell in sample_names for cell in cells)
        return bool(_ROLES.find_columns(cells)["sample"]) and not has_sample

    def is_data(cells: list[str], column_count: int) -> bool:
        return len(cells) >= column_count or cells[0] in sample_names

    if hasattr(source, "columns"):
        return convert_frame(source, "founder_samples")
    return read_table(parse_path("--founder-samples", source), TableFormat(is_header, is_data))


def _parse_rows(table: Table) -> list[SampleRow]:
    from popsim.io.tables.cells import is_missing

    columns = {role: table.get_cells(index) for role, index in _find_columns(table).items()}
    rows = []
    for line_number, *cells in zip(table.line_numbers, *columns.values(), strict=True):
        row = SampleRow(**dict(zip(columns, cells, strict=True)))
        label = normalize_sex(row.sex)
        if (sex := PLINK_CODES.get(label, label)) not in ("F", "M", ""):
            cause = f"a sex is F or M, or PLINK's 2 or 1, and not {row.sex!r}"
            raise table.build_error(line_number, cause)
        rows.append(row._replace(sex=sex, founder="" if is_missing(row.founder) else row.founder))
    return rows


def read_samples(
    raw_value: SampleTable, sample_names: Collection[str], source: object
) -> list[SampleRow]:
    """From a file, a data frame, a mapping of founders to samples, or a list of samples.

    `known` has the sample names of the VCF `source`.
    """
    if isinstance(raw_value, Mapping):
        rows = [
            SampleRow(format_id(sample), format_id(founder))
            for founder, sample in raw_value.items()
        ]
    elif (
        isinstance(raw_value, str)
        or not isinstance(raw_value, Collection)
        or hasattr(raw_value, "columns")
    ):
        rows = _parse_rows(_load_table(raw_value, sample_names))
    else:
        rows = [SampleRow(format_id(sample)) for sample in raw_value]
    if not rows:
        raise PopsimError("--founder-samples names no sample")
    for row_index, row in enumerate(rows):
        # popsim's own tables keep a spreadsheet from running an id, with an apostrophe.
        if row.sample not in sample_names and row.sample.removeprefix("'") in sample_names:
            rows[row_index] = row._replace(sample=row.sample[1:])
        elif row.sample not in sample_names:
            hint = (
                f" Did you mean {closest_name!r}?"
                if (closest_name := find_closest_name(row.sample, sample_names))
                else ""
            )
            raise PopsimError(
                f"--founder-samples names the sample {row.sample!r}, which {source} lacks.{hint}"
            )
    return rows
