"""Tables as people save them read as a clean one does, or are refused with the cause."""

import codecs

import pytest

import mimc_dist as md
from mimc_dist.inputs.csv_tables import MAX_ROWS, read_table
from mimc_dist.problem.problem import problem_estimand

CLEAN = "x,t,T\n0,0,20\n0,1,-2.5\n0.5,0,31\n0.5,1,1e-3\n1,0,26\n1,1,1200.5\n"
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "semicolons and decimal commas": GERMAN,
    "a hint of the delimiter": f"sep=;\n{GERMAN}",
    "tabs": GERMAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c}"' for c in row.split(";")) for row in GERMAN.split()
    ),
    "a title": f"Heat at x and t, measured; draft,,\n\n{CLEAN}",
    "a comment": f"# {CLEAN}# the end\n#0.5,0,7\n####\n",
    "a byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "a code page, and units": CLEAN.replace("x,t,T", "x (m),Time [s],T in °C").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n,,,,\n"),
    "another order of rows": "\n".join([HEADER, *ROWS[::-1]]),
    "another order of columns": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.split()),
    "capitals": CLEAN.replace("x,t,T", "X,T,HEAT"),
    "padding and a pasted minus": CLEAN.replace(",", " ,\u00a0").replace("-", "\u2212"),
    "a row twice": CLEAN + ROWS[0],
    "an index, and another column": "\n".join(
        [f",{HEADER},note", *(f"7,{row},ok" for row in ROWS)]
    ),
}
REFUSED = {
    "no header": ("\n".join(ROWS), "no row names its columns"),
    "an empty file": ("", "no row names"),
    "one row": (f"{HEADER}\n{ROWS[0]}", "1 row(s)"),
    "an empty cell": (CLEAN.replace("31", ""), "line 4 has a gap under 'T'"),
    "a missing row": (CLEAN.replace("0.5,0,31\n", ""), "gap at x = 0.5, t = 0"),
    "a word": (CLEAN.replace("31", "n/a"), "'n/a'"),
    "not a number": (CLEAN.replace("31", "NaN"), "'NaN'"),
    "an error value first": ("x,T\n0,1\n#N/A,5\n1,2", "line 3 has '#N/A'"),
    "a failed row": ("x;T\n0;1\n#DIV/0!;#WERT!\n1;2", "line 3 has '#DIV/0!'"),
    "two values": (CLEAN + "1,1,7", "line 8 gives a second value at x = 1, t = 1"),
    "bare decimal commas": (CLEAN.replace(".", ","), "decimal commas"),
    "a thousands separator": (GERMAN.replace("1200,5", "1.200"), "thousands"),
    "both separators": (GERMAN.replace("1200,5", "1.200,5"), "thousands"),
    "two columns of values": ("x,a,b\n0,1,2\n1,1,2", "Name that one T"),
    "short of the box": (CLEAN.replace("\n1,", "\n0.9,"), "covers x from 0 to 0.9"),
    "short of the time": (CLEAN.replace(",1,", ",0.5,"), "final_time"),
    "another axis": (CLEAN.replace("t,", "y,"), "no such axis"),
    "a workbook": (b"PK\3\4\x14\0", "Save it as CSV"),
    "too many rows": ("x,T\n" + "0,1\n" * (MAX_ROWS + 1), "Give from 2 to"),
}


def as_bytes(text):
    return text if isinstance(text, bytes) else text.encode()


def loaded(folder, text):
    if text is not None:
        (folder / "T.csv").write_bytes(as_bytes(text))
    keys = 'equation = "du = (u_xx + T) dt"\nfinal_time = 1\nparameters.T = { file = "T.csv" }'
    (folder / "rod.toml").write_text(keys)
    return md.load(folder / "rod.toml")


def test_a_clean_table():
    table = read_table(CLEAN.encode(), "T")
    assert table.columns == ("x", "t")
    assert table(0.25, 0.5) == pytest.approx((20 - 2.5 + 31 + 1e-3) / 4)


@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_it_was_saved(name):
    assert read_table(as_bytes(SAVED[name]), "T") == read_table(CLEAN.encode(), "T")


@pytest.mark.parametrize("name", REFUSED)
def test_a_table_that_is_refused(name, tmp_path):
    text, cause = REFUSED[name]
    with pytest.raises(md.InputError, match=r"parameters\.T: .*T\.csv") as refusal:
        loaded(tmp_path, text)
    assert cause in str(refusal.value)


def test_a_missing_table(tmp_path):
    with pytest.raises(md.InputError, match="relative to the problem file"):
        md.Problem(
            equation="du = T dt", final_time=1, parameters={"T": {"file": tmp_path / "no.csv"}}
        )


def test_a_problem_keeps_the_table_that_it_read(tmp_path):
    problem = loaded(tmp_path, CLEAN)
    edited = loaded(tmp_path, CLEAN.replace("31", "32"))
    (tmp_path / "T.csv").unlink()
    tables = [
        problem_estimand(p).label()["problem"]["parameters"]
        for p in (problem, problem.replace(final_time=0.5), edited)
    ]
    assert tables[0] == tables[1] != tables[2]
