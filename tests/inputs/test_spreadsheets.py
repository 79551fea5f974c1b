"""A file as people save it gives the means of a clean one, or one line that says why not."""

import io
import zipfile

import headlines
import numpy as np
import pytest

from jaxrot.inputs.spreadsheets import columns
from jaxrot.reservoirs import Empirical

MEANS = [-0.25, 0.123, 0.5, 1.285]
CLEAN = "name,score\ncafé,0.5\nb,0.123\nc,1.285\nd,-0.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": 'name,score\na,"0,5"\nb,"0,123"\nc,"1,285"\nd,"-0,25"\n',
    "percentages": "name,score\na,50%\nb,12.3 %\nc,128.5%\nd,\u221225%\n",
    "exponents": "name;score\na;5,0E-01\nb;1,23E-01\nc;1,285E+00\nd;-2,5E-01\n",
    "header's case and spaces": CLEAN.replace("name,score", "Name , SCORE\u00a0"),
    "title": f"My arms\n\n{CLEAN}",
    "title with the column's name": f"Score\n{CLEAN}",
    "title with a comma and a year": f"Arms, 2024\n{CLEAN}",
    "titles with commas over semicolons": f"Arms, new\nRated, all\n{SEMICOLONS}",
    "title as a spreadsheet pads it": f'"Best" arms,\n,\n{CLEAN}',
    "sep line": f"sep=;\n{SEMICOLONS}",
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "cells that span lines": CLEAN.replace("café", '"a,\n""7"",9\n\n3"'),
    "spaces after commas": CLEAN.replace("b,", '"b, c",').replace(",", ", "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "a name that is a number": CLEAN.replace("café", "1984"),
    "R's row numbers": '"","score"\n"1",0.5\n"2",0.123\n"3",1.285\n"4",-0.25\n',
    "pandas's index": ",name,score\n7,a,0.5\n0,b,0.123\n3,c,1.285\n4,d,-0.25\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "one column": "score\n0.5\n0.123\n1.285\n-0.25",
    "one column with a title and decimal commas": "Arms, new\nscore\n0,5\n0,123\n1,285\n-0,25",
}


@pytest.fixture
def read(tmp_path):
    def from_content(content, column=None):
        path = tmp_path / "arms.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Empirical.read(path, column=column).means.tolist()

    return from_content


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(form, read):
    assert read(FORMS[form], "score") == read(FORMS[form]) == MEANS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, read):
    assert read("qualité;id\n0,5;1\n0,25;2".encode(encoding), "QUALITÉ") == [0.25, 0.5]


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n0.123\n\n1.285\n-0.25\n",
        "a,0.5\nb,0.123\nc,1.285\nd,-0.25\n",
        "My arms\na;0,5\nb;0,123\nc;1,285\nd;-0,25\n",
        '"0,5"\n"0,123"\n"1,285"\n"-0,25"\n',
    ],
)
def test_no_header(text, read):
    assert read(text) == MEANS


def test_thousands(read):
    assert read('x\n"1,234.5"\n"1,234,567"\n1 234\n0.5') == [0.5, 1234, 1234.5, 1234567]
    assert read("a;x\nb;1.234,5\nc;1,285") == [1.285, 1234.5]
    assert read("a;x\nb;1,234\nc;1,285") == [1.234, 1.285]


def test_an_exact_name_tells_two_apart(read):
    assert read("x,X\n1,2\n", "X") == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{CLEAN}e,\nf, \n\ng\n", "3 empty cells, the first in row 6"),
        ('score\n""\n0.5\n0.123\n1.285\n-0.25', "1 empty cell, in row 2"),
    ],
)
def test_empty_cells_are_counted(text, message, read):
    with pytest.warns(UserWarning, match=message):
        assert read(text) == MEANS


@pytest.mark.parametrize(
    "marker", ["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "-nan", "null", "NULL", "None", " NA "]
)
@pytest.mark.parametrize(
    ("form", "first"),
    [
        ("name,score\na,?\nb,?\nc,0.5\nd,?\n", 2),
        ("name;score\na;?\nb;?\nc;0,5\nTotal;?\n", 2),
        ('"","x"\n"1",?\n"2",?\n"3",0.5\n"4",?\n', 2),
        ("score\n?\n?\n0,5\n?\n", 2),
        ("a,?\nb,?\nc,0.5\nd,?\n", 1),
        ("?\n?\n0.5\n?\n", 1),
    ],
)
def test_a_missing_value_is_an_empty_cell(form, first, marker, read):
    with pytest.warns(UserWarning, match=f"3 empty cells, the first in row {first}"):
        assert read(form.replace("?", marker)) == [0.5]


@pytest.mark.parametrize("column", [None, "0"])
@pytest.mark.parametrize(
    "text", [",0\n0,5.0\n1,7.0\n", ",0\n0,5\n1,7\n", ",,0\na,x,5\na,y,7\n", ";0\n0;5,0\n1;7,0\n"]
)
def test_an_unnamed_series_with_its_index(text, column, read):
    assert read(text, column) == [5, 7]


@pytest.mark.parametrize(
    ("text", "top"),
    [("0\n0.5\n7e-01\n", 0), ("2024\n0.5\n0.7\n", 2024), ("name,0\na,0.5\nb,0.7\n", 0)],
)
def test_a_lone_whole_number_on_top_may_be_a_header(text, top, read):
    with pytest.warns(UserWarning, match=f'taken for an arm.* column="{top}"'):
        assert read(text) == sorted([top, 0.5, 0.7])
    assert read(text, str(top)) == [0.5, 0.7]


@pytest.mark.parametrize("text", ["0\n0.5\n1\n", "0.0\n0.5\n1.0\n", "score\n0\n0.5\n1.0\n"])
def test_other_whole_numbers_are_arms(text, read):
    assert read(text) == [0, 0.5, 1]


def workbook():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("sheet.xml", CLEAN)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CLEAN, "mean", "no columns named 'mean': choose a column from 'name', 'score'"),
        ("id,score\n1,5\n2,3\n", None, "2 columns of numbers: .* from 'id', 'score'"),
        ("score,score\n1,2\n", "score", "2 columns named 'score'"),
        ("0.5\n0.6\n", "score", "no header: row 1"),
        ('name,score\n"a\nb",0.5\nc,high\n', "score", "row 3 has 'high', which is not a number"),
        ("name,score\na,high\nb,0.5\nc,0.6\n", None, "row 2 has 'high'"),
        ("score\n-\n0.5\n0.6\n", None, "row 2 has '-'"),
        ("score\n0.5\nNAs\n", None, "row 3 has 'NAs'"),
        ("score\n0.5\n#DIV/0!\n", None, "row 3 has '#DIV/0!'"),
        ("score\nNA\nNA\n", None, "no numbers"),
        ("id,score\n1,NA\n2,NA\n3,0.5\n", None, "2 columns of numbers"),
        (",name\n0,soup\n1,salad\n", None, "no columns of numbers"),
        (",0,1\n0,0.5,0.6\n", None, "2 columns of numbers: .* '0', '1'"),
        ("about 0.4\n0.5\n0.6\n", None, "row 1 has 'about 0.4'"),
        ("0.4\n\nhigh\n0.5\n0.6\n", None, "row 3 has 'high'"),
        ("score\n0.5\ninf\n", None, "row 3 has 'inf'"),
        ("score\n0.5\n1_000\n", None, "row 3 has '1_000'"),
        ("score\n0.5\n1e39\n", None, "row 3 has '1e39', which is too large"),
        ('name,score\na,0.5\nb,"1,234"\n', None, "row 3 has '1,234', with an ambiguous comma"),
        ("name\tscore\na\t1,234\nb\t987\n", None, "row 2 has '1,234', with an ambiguous comma"),
        ("name;score\na;0,5\nb;1.234\n", None, "row 3 has '1.234', with an ambiguous point"),
        ("name,score\na,0,5\nb,0,7\n", "score", "row 2 has 3 cells, and not 2.*ambiguous comma"),
        ("Score\n1,0.5\n2,0.7\n", "score", "row 2 has 2 cells, and not 1"),
        ("0\n0,5\n0,7\n", None, "row 2 has '0,5', with an ambiguous comma"),
        ("0,5\n0,7\n", None, "row 1 has '0,5', with an ambiguous comma"),
        ('name,score\na,0.5\n"b,0.6\nc,0.7\n', "score", "row 3 has a stray or unclosed quote"),
        (f"{CLEAN}Total,1.658\n", None, "row 6 has 'Total'"),
        ("name,score\n", "score", "no numbers"),
        ("\n\n", None, "it is empty"),
        (workbook(), None, "save it as CSV"),
    ],
    ids=lambda x: "workbook" if isinstance(x, bytes) else None,
)
def test_faults_get_one_line(content, column, message, read):
    with pytest.raises(ValueError, match=f"^cannot read .*arms.csv: .*{message}.*$"):
        read(content, column)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(columns.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 250 MB"):
        Empirical.read(tmp_path / "huge.csv")


@pytest.mark.parametrize("end", ["\n", "\r", "\r\n"])
def test_rows_past_the_limit_are_refused_unread(end, read, monkeypatch):
    with pytest.raises(ValueError, match="limit of 10,000,000 rows"):
        read(f"unread{end}" * (columns.MAX_ROWS + 2))
    monkeypatch.setattr(columns, "MAX_ROWS", 3)
    assert read(f"x{end}" + f"1{end}" * 3) == [1, 1, 1]


@pytest.mark.parametrize("rows", [20_000, pytest.param(10**6, marks=pytest.mark.slow)])
def test_rows_past_those_that_show_the_layout(rows, read):
    means = np.random.default_rng(0).random(rows).tolist()
    text = "name,score\n" + "".join(f'"arm\n{i}",{x!r}\n' for i, x in enumerate(means))
    assert read(text) == sorted(means)


def test_the_shipped_headlines_are_the_scripts_own():
    assert headlines.TABLE.read_text(encoding="utf-8") == headlines.table()
    clicks, impressions, rates = (
        np.array(columns.read(headlines.TABLE, name)) for name in ("clicks", "impressions", "rate")
    )
    assert rates == pytest.approx(clicks / impressions, abs=6e-6)


@pytest.mark.parametrize("clicked", [[0] * 97 + [1] * 3, [0] * 100, ["1.0", "0.0"] * 50])
def test_a_log_of_clicks_gets_a_warning(tmp_path, clicked):
    path = tmp_path / "log.csv"
    path.write_text("headline,clicked\n" + "".join(f"a,{x}\n" for x in clicked))
    with pytest.warns(UserWarning, match="100 numbers are all 0 or 1.* group the rows by arm"):
        assert len(Empirical.read(path).means) == 100


@pytest.mark.parametrize("means", [[0] * 98 + [1], [0] * 99 + [0.5, 1]])
def test_a_few_arms_of_0_and_1_get_no_warning(tmp_path, means):
    path = tmp_path / "arms.csv"
    path.write_text("mean\n" + "".join(f"{x}\n" for x in means))
    assert Empirical.read(path).means.tolist() == means
