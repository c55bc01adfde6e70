"""Logs and prices read the same from any file that people save, and are refused in the same way."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import openpyxl
import pandas as pd
import pyarrow
import pytest

from risk_rl import Model
from risk_rl.market import read_prices
from risk_rl.support import memory
from risk_rl.tables import limits

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*Windows-1252")
VALUES = [1200.5, -2.25, 3.0]
# The last column is the reward or the price.
TABLES = {
    "log": ["state,action,next_state,reward", "usé,run,neuf", "neuf,run,usé", "neuf,fix,neuf"],
    "prices": ["time,zone,price", *(f"2024-01-15 0{hour}:00Z,Süd" for hour in range(3))],
}


@pytest.fixture(params=TABLES)
def kind(request):
    return request.param


def text_of(kind, values=VALUES):
    header, *rows = TABLES[kind]
    return "".join(f"{line}\n" for line in [header, *map("{},{}".format, rows, values)])


def values_in(kind, path):
    if kind == "prices":
        return read_prices(path, where={"zone": "Süd"}).tolist()
    model = Model.from_transitions(path, horizon=2)
    assert list(model.layout.states.labels[0]) == ["neuf", "usé"]
    return model.log.reward.tolist()


def frame_of(text):
    return pd.read_csv(io.StringIO(text))


def german(text):
    return text.replace(",", ";").replace(".", ",")


def zipped(data, name="table.csv"):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return packed.getvalue()


def tarred(data):
    member = tarfile.TarInfo("table.csv")
    member.size = len(data)
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def workbook(text, top=0, left=0):
    book = openpyxl.Workbook()
    frame = frame_of(text)
    for row in [["Export"], *[[]] * top] if top else []:
        book.active.append(row)
    for row in [list(frame), *frame.to_numpy().tolist()]:
        book.active.append([None] * left + row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def with_second_line(text, make):
    header, rest = text.split("\n", 1)
    return f"{header}\n{make(header)}\n{rest}"


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pyarrow.compress(data, "zstd", asbytes=True),
    "zip": zipped,
    "tar": tarred,
    "gzip in zip": lambda data: zipped(gzip.compress(data), "table.csv.gz"),
}
FORMS = {
    **{name: lambda x, pack=pack: pack(x.encode()) for name, pack in PACKERS.items()},
    **{name: lambda x, name=name: x.encode(name) for name in ("cp1252", "utf-16", "utf-8-sig")},
    "two encodings": lambda x: x[:45].encode() + x[45:].encode("cp1252"),
    "decimal commas": german,
    "points between thousands": lambda x: german(x).replace("1200", "1.200"),
    "spaces between thousands": lambda x: german(x).replace("1200", "1\u202f200"),
    "commas between thousands": lambda x: x.replace("1200.5", '"1,200.5"'),
    "minus sign": lambda x: x.replace("-2.25", "\u22122.25"),
    "accountant's": lambda x: x.replace("-2.25", "($2.25)"),
    "title": lambda x: "Plant 7; north; May\n,,\n" + x,
    "comments": lambda x: f"# Exported today\n{x}# The end\n",
    "declared separator": lambda x: "sep=~\n" + x.replace(",", "~"),
    "units": lambda x: with_second_line(x, lambda header: "," * header.count(",") + "EUR"),
    "joined files": lambda x: x + x.partition("\n")[0] + "\n",
    "trailing separators": lambda x: x.replace("\n", ",\r\n"),
    "workbook": lambda x: workbook(x, top=2, left=1),
    "parquet": lambda x: frame_of(x).to_parquet(),
    "json": lambda x: frame_of(x).to_json(orient="index"),
}


def saved(content, folder, name="table.dat"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(kind, form, tmp_path):
    assert values_in(kind, saved(FORMS[form](text_of(kind)), tmp_path)) == VALUES


@pytest.mark.parametrize("form", [*PACKERS, "workbook", "parquet", "json"])
def test_a_file_that_is_cut_short_is_named(kind, form, tmp_path):
    path = saved(FORMS[form](text_of(kind))[:40], tmp_path)
    with pytest.raises(ValueError, match=r"table\.dat: cannot be read"):
        values_in(kind, path)


@pytest.mark.parametrize(
    ("change", "row"),
    [
        (lambda x: x, 4),
        (lambda x: "sep=,\nTitle\n\n" + x, 7),
        (lambda x: x.replace("\n", "\r\n\r\n"), 7),
        (lambda x: '"A title\nof two lines"\n' + x, 6),
        (lambda x: workbook(x, top=3), 8),
        (lambda x: "\n" + frame_of(x).to_json(orient="records", lines=True), 4),
    ],
)
def test_an_error_names_the_row_that_an_editor_shows(kind, change, row, tmp_path):
    path = saved(change(text_of(kind, [1, 2, "oops"])), tmp_path)
    with pytest.raises(ValueError, match=rf"table\.dat.*row {row}\b.*oops"):
        values_in(kind, path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.replace("-2.25", '"-2.25'), "row 3 has a quote"),
        (lambda x: x.replace("-2.25", "-2,25"), "row 3 has more cells"),
        (lambda x: x + "\n" * 200 + "1," * 9, "row 205 has more cells"),
        (
            lambda x: x.replace("1200.5", '"1,200"').replace(".25", "").replace(".0", ""),
            "row 2.*decimal=",
        ),
        (lambda x: german(x).replace("1200,5", "1.200").replace(",", ""), "row 2.*decimal="),
        (lambda x: '{"state": [0],\n"action": }', "JSON at row 2"),
    ],
)
def test_what_is_broken_or_open_is_not_guessed(kind, change, cause, tmp_path):
    with pytest.raises(ValueError, match=rf"table\.dat: .*{cause}"):
        values_in(kind, saved(change(text_of(kind)), tmp_path))


@pytest.mark.parametrize("form", [*PACKERS, "workbook"])
def test_the_size_limit_counts_what_a_file_unpacks_to(kind, form, tmp_path, monkeypatch):
    header, row, *_ = text_of(kind).splitlines(keepends=True)
    path = saved(FORMS[form](header + row * 400), tmp_path)
    monkeypatch.setattr(limits, "MAX_BYTES", 8000)
    with pytest.raises(ValueError, match=r"table\.dat.*size limit"):
        values_in(kind, path)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"0," * 5_000_000),
        lambda: "1," * 999 + "\n" * 2000,
        lambda: pd.DataFrame({"reward": pyarrow.repeat(0, 2_000_000).to_numpy()}).to_parquet(),
    ],
)
def test_the_size_limit_heeds_the_memory(kind, make, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limits", lambda: [(1e8, "the container allows")])
    with pytest.raises(ValueError, match=r"table\.dat: its size.*the container allows"):
        values_in(kind, saved(make(), tmp_path))


def test_a_missing_log_is_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"lost\.csv"):
        Model.from_transitions(tmp_path / "lost.csv")
