"""Files that are easily misread. Each gives the clean table, or a message whose advice is then followed."""

import csv

import hypothesis
import openpyxl
import pandas as pd
import pytest
from hypothesis import strategies as st

import jaxent
from jaxent.io.tables import write_table

SPECIMENS = [f"S{k}" for k in range(12)]


def body(first):
    return "".join(f"{cell},{170 + 1.5 * k},{40 - k * k / 10}\n" for k, cell in enumerate(first))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return jaxent.read_table(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize("cells", [["#4 rebar", "strand"], ["+", "-"], ["Na", "K"]])
def test_marks_that_are_data(read, cells):
    assert read("kind,a,b\n" + body(cells * 6)).kind.tolist() == cells * 6


@pytest.mark.parametrize("footer", ["Mean,180,40\nSD,9,5\n", "Avg,180,40\n"])
def test_footers(read, footer):
    text = "id,a,b\n" + body(SPECIMENS) + footer
    with pytest.warns(jaxent.DataWarning, match="footer=0"):
        assert read(text).id.tolist() == SPECIMENS
    assert len(read(text, footer=0)) == 12 + footer.count("\n")


def test_numbers_as_names(read):
    with pytest.warns(jaxent.DataWarning, match="header=False"):
        assert list(read("specimen,7,28\n" + body(SPECIMENS))) == ["specimen", "7", "28"]
    assert len(read("specimen,7,28\n" + body(SPECIMENS), header=False)) == 13


@pytest.mark.parametrize(("above", "name"), [("", "# of blows"), ("", "% fines"), ("Mix,Mix,Test\n", "cement")])
def test_the_row_of_names_is_found(read, above, name):
    table = read(f"{above}{name},a,b\n" + body(range(0, 24, 2)))
    assert list(table) == [name, "a", "b"] and len(table) == 12


def test_limits_of_detection(read):
    text = "Pb,a,b\n" + body(["<0.1"] * 8 + [0.5, 1, 2, 3])
    with pytest.warns(jaxent.DataWarning, match="missing='<0.1'"):
        read(text)
    assert read(text, missing="<0.1").Pb.sum() == 6.5


def test_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Test programme"])
    book.active.append(["Issued", "March"])
    page = book.create_sheet("results")
    for row in [["a", "b"], *([k, k * k] for k in range(12))]:
        page.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(jaxent.DataWarning, match="sheet="):
        assert jaxent.read_table(tmp_path / "t.xlsx").b.tolist() == [k * k for k in range(12)]


def test_units_and_decimals_are_written_back(read, tmp_path):
    text = "load,span\nkN,m\n1.50,2.0\n2.25,3.5\n3.00,4.0\n"
    write_table([read(text)], tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text("utf-8") == text


@hypothesis.given(st.text(alphabet="a=+@-;,|\t\r\n\"' ", min_size=1, max_size=6), st.sampled_from(",;\t"))
@hypothesis.example("a;=1+1", ";")
@hypothesis.example("b\r=1+1", ",")
@hypothesis.settings(max_examples=200)
def test_no_formula_reaches_a_cell(tmp_path_factory, text, delimiter):
    path = tmp_path_factory.getbasetemp() / "formulas.csv"
    write_table([pd.DataFrame({"x": [1], text: [text]})], path)
    with open(path, newline="", encoding="utf-8") as file:
        assert not [
            cell for row in csv.reader(file, delimiter=delimiter) for cell in row if cell.startswith(tuple("=+-@"))
        ]
