"""A file as people save it gives the means of a clean one, or one line that says why not."""

import gzip
import io
import zipfile

import headlines
import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxrot.reservoirs import Empirical

MEANS = [-0.25, 0.123, 0.5, 1.285]
CLEAN = "name,score\ncafé,0.5\nb,0.123\nc,1.285\nd,-0.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "bars and decimal commas": SEMICOLONS.replace(";", "|"),
    "bars in names": CLEAN.replace("b,", "b | c,").replace("d,", "d|e,"),
    "names that begin with total": CLEAN.replace("café", "Total recall").replace("d,", "Totally,"),
    "an arm named mean": CLEAN.replace("b,", "Mean,"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": 'name,score\na,"0,5"\nb,"0,123"\nc,"1,285"\nd,"-0,25"\n',
    "percentages": "name,score\na,50%\nb,12.3 %\nc,128.5%\nd,\u221225%\n",
    "wide digits and a minus behind": CLEAN.replace("0.5", "０．５").replace("-0.25", "0.25-"),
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
    def from_content(content, column=None, name="arms.csv"):
        path = tmp_path / name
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
        "0,5|a\n0,123|b\n1,285|c\n-0,25|d\n",
        '"0,5"\n"0,123"\n"1,285"\n"-0,25"\n',
    ],
)
def test_no_header(text, read):
    assert read(text) == MEANS


def test_thousands(read):
    assert read('x\n"1,234.5"\n"1,234,567"\n1 234\n0.5') == [0.5, 1234, 1234.5, 1234567]
    assert read("a;x\nb;1.234,5\nc;1,285") == [1.285, 1234.5]
    assert read("a;x\nb;1,234\nc;1,285") == [1.234, 1.285]


@pytest.mark.parametrize(
    ("text", "largest"),
    [
        ('x,y\n"1,200",0.5\n34,0.25', 1200),
        ("x;y\n1.200;0,5\n34;0,25", 1200),
        ("x\ty\n1.200\t0,5\n34\t0,25", 1200),
        ("x;y\n100.200;0.5\n34;0.25", 100.2),
        ("x\ty\n100,200\t0,5\n34\t0,25", 100.2),
        ("x,y\n100.200,5\n34,2", 100.2),
    ],
)
def test_other_columns_show_which_mark_is_decimal(text, largest, read):
    assert read(text, "x") == [34, largest]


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
    "marker",
    [" NA ", "N/A", "n/a", "#N/A", "<NA>", "NaN", "-nan", "null", "NULL", "None", " --"],
)
@pytest.mark.parametrize(
    ("form", "first"),
    [
        ("name,score\na,?\nb,?\nc,0.5\nd,?\n", 2),
        ("name;score\na;?\nb;?\nc;0,5\nd;?\n", 2),
        ('"","x"\n"1",?\n"2",?\n"3",0.5\n"4",?\n', 2),
        ("score\n?\n?\n0,5\n?\n", 2),
        ("a,?\nb,?\nc,0.5\nd,?\n", 1),
        ("?\n?\n0.5\n?\n", 1),
    ],
)
def test_a_missing_value_is_an_empty_cell(form, first, marker, read):
    with pytest.warns(UserWarning, match=f"3 empty cells, the first in row {first}"):
        assert read(form.replace("?", marker)) == [0.5]


def test_a_column_with_no_header_may_begin_with_many_missing_values(read):
    with pytest.warns(UserWarning, match="600 empty cells, the first in row 1"):
        assert read("NA\n" * 600 + "0.5\n0.25\n") == [0.25, 0.5]


@pytest.mark.parametrize("column", [None, "0"])
@pytest.mark.parametrize(
    "text", [",0\n0,5.0\n1,7.0\n", ",0\n0,5\n1,7\n", ",,0\na,x,5\na,y,7\n", ";0\n0;5,0\n1;7,0\n"]
)
def test_an_unnamed_series_with_its_index(text, column, read):
    assert read(text, column) == [5, 7]


@pytest.mark.parametrize(
    ("text", "top"),
    [("0\n0.5\n1e-0\n", 0), ("2024\n0.5\n1\n", 2024), ("name,0\na,0.5\nb,1.0\n", 0)],
)
def test_a_whole_number_above_fractions_may_be_a_header(text, top, read):
    with pytest.raises(ValueError, match=f'column="{top}"'):
        read(text)
    assert read(text, str(top)) == [0.5, 1]


@pytest.mark.parametrize("text", ["0.0\n2\n1.5\n", "score\n0\n2\n1.5\n", "1.5\n0\n2\n"])
def test_other_whole_numbers_are_arms(text, read):
    assert read(text) == [0, 1.5, 2]
    assert read("3\n1\n2.0\n") == [1, 2, 3]


@pytest.mark.parametrize("row", [2, 4, 6])
@pytest.mark.parametrize("total", ["Total,9", "TOTAL: Account,9", "Grand total, --", "Gesamt,9"])
def test_a_row_of_totals_is_skipped_wherever_it_stands(total, row, read):
    lines = CLEAN.splitlines()
    lines.insert(row - 1, total)
    with pytest.warns(UserWarning, match=f"1 total, in row {row}"):
        assert read("\n".join(lines)) == MEANS


def test_an_arm_may_have_total_in_a_later_cell(read):
    assert read("id,title,likes\na1,Soup,3\nb2,Total,2\nc3,Toast,1\n") == [1, 2, 3]


TABLE = pd.read_csv(io.StringIO(CLEAN))


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "xlsx", "parquet"])
def test_other_kinds_of_file(suffix, tmp_path):
    def save(table):
        write = {"xlsx": table.to_excel, "parquet": table.to_parquet}.get(suffix, table.to_csv)
        write(path)

    path = tmp_path / f"arms.{suffix}"
    save(TABLE)
    assert Empirical.read(path) == Empirical.read(path, "Score") == Empirical(MEANS)
    save(pd.DataFrame({"name": ["Total", "a", "b"], "score": [9, 0.5, None]}).set_index("name"))
    with pytest.warns(UserWarning, match="1 total, in row 2|1 empty cell, in row 4") as told:
        assert (Empirical.read(path).means.tolist(), len(told)) == ([0.5], 2)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cannot read"):
        Empirical.read(path)


def test_an_archive_must_hold_one_file(read):
    assert read(archive("a/", "a/arms.csv", "__MACOSX/._arms.csv"), name="a.zip") == MEANS
    with pytest.raises(ValueError, match="2 files"):
        read(archive("a.csv", "b.csv"), name="a.zip")


def test_the_sheet_that_has_the_column(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "arms.xlsx"
    sheets = {
        "Notes": [["Exported by hand"]],
        "May": [
            ["May 2026"],
            [],
            ["name", "rate", "cost"],
            ["a", "0,5", 1.125],
            ["b", "25%", 2],
        ],
        "June": [["name", "rate", "ratio"], ["a", 0.75, 1], ["b", 0.5, "#DIV/0!", "a remark"]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    assert Empirical.read(path, "cost").means.tolist() == [1.125, 2]
    assert Empirical.read(path, "rate", sheet="may").means.tolist() == [0.25, 0.5]
    assert Empirical.read(path, "rate", sheet="June").means.tolist() == [0.5, 0.75]
    for column, sheet, cause in [
        ("rate", None, "sheet= from 'May', 'June'"),
        ("likes", None, "none of its sheets"),
        ("rate", "July", "no sheet 'July'"),
        ("ratio", None, "row 3 has '#DIV/0!'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Empirical.read(path, column, sheet=sheet)
    with pytest.raises(ValueError, match="sheets"):
        Empirical.read(headlines.TABLE, "rate", sheet="May")


def archive(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as packed:
        for name in names:
            packed.writestr(name, CLEAN)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (CLEAN, "mean", "no columns named 'mean'.*'name', 'score'"),
        ("id,score\n1,5\n2,3\n", None, "2 columns of numbers: .* from 'id', 'score'"),
        ("score,score\n1,2\n", "score", "2 columns named 'score'"),
        ("0.5\n0.6\n", "score", "no header: row 1"),
        ('name,score\n"a\nb",0.5\nc,high\n', "score", "row 3 has 'high'.*not a number"),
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
        ("score\n0.5\n1e39\n", None, "row 3 has '1e39'.*too large"),
        ('name,score\na,0.5\nb,"1,234"\n', None, "row 3 has '1,234'.*ambiguous comma"),
        ("name\tscore\na\t1,234\nb\t987\n", None, "row 2 has '1,234'.*ambiguous comma"),
        ("name;score\na;0,5\nb;1.234\n", None, "row 3 has '1.234'.*ambiguous point"),
        ('tags,score\n"1,5",1.285\n"2,7",2.125\n', "score", "row 2 has '1.285'.*ambiguous point"),
        ("name;score\na;34\nb;1.200\n", None, "row 3 has '1.200'.*ambiguous point"),
        ("name,score\na,0,5\nb,0,7\n", "score", "row 2 has 3 cells, and not 2.*ambiguous comma"),
        ("Score\n1,0.5\n2,0.7\n", "score", "row 2 has 2 cells, and not 1"),
        ("0\n0,5\n0,7\n", None, "row 2 has '0,5'.*ambiguous comma"),
        ("0,5\n0,7\n", None, "row 1 has '0,5'.*ambiguous comma"),
        ('name,score\na,0.5\n"b,0.6\nc,0.7\n', "score", "row 3 .*quote"),
        (f"{CLEAN}Mean,0.4\nTotal,1.658\n", None, "row 6 has 'Mean'"),
        ("name,score\nSum,3\na,1\nb,2\n", None, "row 2 has 'Sum'"),
        ("site,name,score\nx,a,1\nx,b,2\nx,Total,3\n", None, "row 4 has 'Total'"),
        ("title,score\nEp|1,5\nEp|2,7\n", None, "delimiter is ambiguous"),
        ("score\n0.5\n4 5\n", None, "row 3 has '4 5'"),
        ("name,score\n", "score", "no numbers"),
        ("\n\n", None, "it is empty"),
        (archive("sheet.xml"), None, "save it as CSV"),
    ],
    ids=lambda x: "archive" if isinstance(x, bytes) else None,
)
def test_faults_get_one_line(content, column, message, read):
    with pytest.raises(ValueError, match=f"^cannot read .*arms.csv: .*{message}.*$"):
        read(content, column)


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", ["huge.csv", "huge.csv.gz", "huge.xlsx"])
def test_the_limit_is_of_the_unpacked_size(name, tmp_path):
    path, megabyte = tmp_path / name, bytes(10**6)
    if path.suffix == ".xlsx":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
            packed.writestr("sheet.xml", megabyte * 251)
    else:
        path.write_bytes((gzip.compress(megabyte) if path.suffix == ".gz" else megabyte) * 251)
    with pytest.raises(ValueError, match="250 MB"):
        Empirical.read(path)
    path.unlink()


@pytest.mark.parametrize("end", ["\n", "\r", "\r\n"])
def test_rows_past_the_limit_are_refused_unread(end, read):
    with pytest.raises(ValueError, match="10,000,000 rows"):
        read(f"x{end}" * (10**7 + 2))
    with pytest.raises(ValueError, match="row 2 has 'x'"):
        read(f"x{end}" * (10**7 + 1), "x")


@pytest.mark.parametrize("rows", [20_000, pytest.param(10**6, marks=pytest.mark.slow)])
def test_rows_past_those_that_show_the_layout(rows, read):
    means = np.random.default_rng(0).random(rows).tolist()
    text = "name,score\n" + "".join(f'"arm\n{i}",{x!r}\n' for i, x in enumerate(means))
    assert read(text) == sorted(means)


def test_the_shipped_headlines_are_the_scripts_own():
    assert headlines.TABLE.read_text(encoding="utf-8") == headlines.table()
    _, impressions, clicks, rates = pd.read_csv(headlines.TABLE).to_numpy().T
    assert Empirical.read(headlines.TABLE, "rate") == Empirical(rates.astype(float))
    assert rates == pytest.approx(clicks / impressions, abs=6e-6)


@pytest.mark.parametrize("clicked", [[0] * 97 + [1] * 3, [0] * 100, ["1.0", "0.0"] * 50])
def test_a_log_of_clicks_is_refused(tmp_path, clicked):
    path = tmp_path / "log.csv"
    path.write_text("headline,clicked\n" + "".join(f"a,{x}\n" for x in clicked))
    with pytest.raises(ValueError, match="all 0 or 1"):
        Empirical.read(path)


@pytest.mark.parametrize("means", [[0] * 98 + [1], [0] * 99 + [0.5, 1]])
def test_a_few_arms_of_0_and_1_are_read(tmp_path, means):
    path = tmp_path / "arms.csv"
    path.write_text("mean\n" + "".join(f"{x}\n" for x in means))
    assert Empirical.read(path).means.tolist() == means
