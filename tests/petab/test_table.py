"""Tables as spreadsheets save them, and the messages for those that are wrong."""

import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr.petab.table import as_text, read_tables
from tests.support.model_files import EXAMPLE, copy_example, replace_in

SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\t\t\n\n")).encode(),
    "trailing tabs": lambda text: text.replace("\n", "\t\t\n").encode(),
    "spaces": lambda text: text.replace("\t", " \t\u00a0").encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "semicolons": lambda text: ("sep=;\n" + text.replace("\t", ";")).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_table_reads_as_the_clean_one(tmp_path, way):
    path = copy_example(tmp_path)
    for table in tmp_path.glob("*.tsv"):
        table.write_bytes(SAVED[way](table.read_text()))
        saved, clean = (read_tables([f / table.name], ()) for f in (tmp_path, EXAMPLE))
        assert [row.cells for row in saved] == [row.cells for row in clean]
    problem = jo.petab.load(path)
    assert problem.nominal["v_max"] == 20 and problem.data[1] == 2.01


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("measurements.tsv", "2.01", "2,01", "row 3: .*decimal point"),
        ("measurements.tsv", "2.01", "-2", "row 3: .*cannot produce"),
        ("measurements.tsv", "low\t1\t", "lov\t1\t", "row 3: .*Did you mean `low`"),
        ("measurements.tsv", "low\t1\t", "low\t-1\t", "row 3: .*starts at 0"),
        ("measurements.tsv", "2.01", "2.01\t7", "row 3: .*no column name"),
        ("measurements.tsv", "time", "tim", "row 1: .*no column `time`"),
        ("observables.tsv", "drug", "drgu", "row 2.*drgu"),
        ("conditions.tsv", "high", "low", "row 3: .*twice"),
        ("conditions.tsv", "dose", "doze", "row 2: .*doze"),
        ("parameters.tsv", "0.1\t10\t", "-1\t1\t", "row 2: .*linear scale"),
        ("problem.yaml", "[model.xml]", "[https://example.invalid/m.xml]", "nothing is downloaded"),
        ("problem.yaml", "version: 1", "version: !!python/name:os.getcwd", "not valid YAML"),
        ("problem.yaml", "version: 1", "version: &a 1\nb: *a", "alias"),
        ("problem.yaml", "version: 1", "version: 3", "only 1 and 2"),
        ("problem.yaml", "sbml_files", "sbml_file", "not PEtab format 1"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_row(tmp_path, file, old, new, message):
    path = copy_example(tmp_path)
    replace_in(tmp_path / file, old, new)
    with pytest.raises(ValueError, match=f"{file}.*{message}"):
        jo.petab.load(path)


def test_a_damaged_table_loads_or_says_why(tmp_path):
    path, random, outcomes = copy_example(tmp_path), np.random.default_rng(0), set()
    cells = ["", "nan", "inf", "-1", "0", "1e999", "drug", "low", '"', "1;2", "time", "\0", "a b"]
    for table in sorted(tmp_path.glob("*.tsv")):
        clean = table.read_text()
        for _ in range(20):
            rows = [line.split("\t") for line in clean.splitlines()]
            row = rows[random.integers(len(rows))]
            row[random.integers(len(row))] = cells[random.integers(len(cells))]
            table.write_text("\n".join(map("\t".join, rows)))
            try:
                outcomes.add(type(jo.petab.load(path)))
            except ValueError as error:
                assert str(tmp_path) in str(error)
                outcomes.add(None)
        table.write_text(clean)
    assert outcomes == {None, jo.petab.Problem}


def test_written_cells_are_no_formulas_to_a_spreadsheet():
    assert as_text([{"a": "=1+1", "b": "-1;-2e3"}]) == "a\tb\n'=1+1\t-1;-2e3\n"
