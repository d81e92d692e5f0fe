"""An export goes where a shell's redirection would. Every target is the test's own."""

import errno
import os
import shutil
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray
from namespaces import require
from support import CASES, MIMC, case, posix_only, skip_without

import mimc_dist as md
from mimc_dist.cli.main import invoke

WRITERS = {
    "csv": (lambda result, path: result.to_csv(path), b"x,estimate"),
    "nc": (lambda result, path: result.to_netcdf(path), b"\x89HDF"),
    "png": (lambda result, path: result.plot().save(path), b"\x89PNG"),
}
OPTIONS = {"csv": "--csv", "nc": "--netcdf", "png": "--plot"}
each_kind = pytest.mark.parametrize("kind", WRITERS)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("exporting")
    return md.estimate(case("paper-nonlinear"), 0.05, seed=1, workers=0, out=out)


@posix_only
@each_kind
def test_links_and_a_private_files_mode_stay(kind, result, tmp_path):
    write, start = WRITERS[kind]
    private, link, dangling, twin = (tmp_path / f"{name}.{kind}" for name in "abcd")
    private.touch(0o640)
    link.symlink_to(private)
    dangling.symlink_to(tmp_path / "new")
    for path in (link, dangling):
        write(result, path)
        assert path.is_symlink()
        assert path.read_bytes().startswith(start)
    assert stat.S_IMODE(private.stat().st_mode) == 0o640

    private.write_text("old")
    twin.hardlink_to(private)
    write(result, twin)
    assert private.read_bytes().startswith(start)
    assert len(list(tmp_path.iterdir())) == 5


@posix_only
@each_kind
def test_a_pipe_is_written_through(kind, result, tmp_path):
    write, start = WRITERS[kind]
    os.mkfifo(pipe := tmp_path / f"pipe.{kind}")
    with ThreadPoolExecutor() as thread:
        received = thread.submit(pipe.read_bytes)
        write(result, pipe)
        assert received.result().startswith(start)
    assert pipe.is_fifo()


@posix_only
def test_a_device_is_written_through_and_a_full_one_says_so(result, tmp_path):
    try:
        for name, minor in (("null", 3), ("full", 7)):
            os.mknod(tmp_path / name, stat.S_IFCHR | 0o600, os.makedev(1, minor))
        (tmp_path / "null").write_bytes(b"")
    except PermissionError:
        skip_without("Leave to make devices")
    assert invoke(["report", str(result.folder), "--csv", str(tmp_path / "null")]) == 0
    with pytest.raises(md.StorageError, match=os.strerror(errno.ENOSPC)):
        result.to_netcdf(tmp_path / "full")
    assert [path.is_char_device() for path in tmp_path.iterdir()] == [True, True]


@each_kind
def test_a_dash_is_standard_output_and_nothing_else_goes_there(
    kind, result, tmp_path, monkeypatch, capfdbinary
):
    monkeypatch.chdir(tmp_path)
    assert invoke(["resume", str(result.folder), OPTIONS[kind], "-"]) == 0
    out, err = capfdbinary.readouterr()
    assert b"converged" in err
    assert not os.listdir()
    WRITERS[kind][0](result, f"file.{kind}")
    if kind == "nc":
        Path("piped.nc").write_bytes(out)
        xarray.testing.assert_identical(*map(xarray.load_dataset, ("piped.nc", "file.nc")))
    else:
        assert out == Path(f"file.{kind}").read_bytes()


@pytest.mark.parametrize("rival", [["--json"], ["--plot", "-"]])
def test_only_one_thing_can_have_standard_output(rival, tmp_path, capsys):
    command = ["run", str(CASES / "heat-2d.toml"), "--tol=1", f"--out={tmp_path}", "--csv", "-"]
    assert invoke([*command, *rival]) == 2
    assert "only one can have standard output" in capsys.readouterr().err


def test_two_exports_cannot_have_one_file(result, tmp_path, capsys):
    both = [f"--{kind}={tmp_path / 'a.png'}" for kind in ("csv", "plot")]
    assert invoke(["report", str(result.folder), *both]) == 2
    assert "name one file" in capsys.readouterr().err


@posix_only
def test_a_closed_pipe_costs_no_file(result, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*MIMC, "resume", result.folder, "--csv=a.csv"]
    subprocess.run(command, cwd=tmp_path, stdout=writer, check=False)
    os.close(writer)
    assert (tmp_path / "a.csv").read_text().startswith("x,estimate")


@posix_only
def test_another_name_for_standard_output_adds_to_its_file(result, tmp_path):
    (log := tmp_path / "log").write_text("before\n")
    with log.open("a") as out:
        subprocess.run([*MIMC, "report", result.folder, "--csv", log], stdout=out, check=True)
    assert log.read_text().startswith("before\nx,estimate\n")


@pytest.mark.faults
@pytest.mark.parametrize("room", [0, 8], ids=["full", "nearly full"])
def test_netcdf_on_a_full_disk_names_that_cause(room, result, tmp_path):
    require("namespaces", ["unshare"])
    shutil.copytree(result.folder, tmp_path / "run")
    (tmp_path / "disk").mkdir()
    script = (
        f'mount -t tmpfs -o size=64k none disk; head -c {64 - room}k /dev/zero > disk/all; "$@"'
    )
    command = ["unshare", "--mount", "sh", "-c", script, "sh", *MIMC, "report", "run"]
    done = subprocess.run(
        [*command, "--netcdf", "disk/a.nc"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert f"{os.strerror(errno.ENOSPC)}. What was saved before is intact. Free some" in done.stderr
