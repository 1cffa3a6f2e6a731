"""Runs pytest on Windows' own Python under Wine: `python windows.py FOLDER PYTEST_ARGUMENTS...`.

The first run fills FOLDER with that Python, its packages and Wine's settings. It installs Wine
with `apt-get` if it is missing and this user is root. Python comes from conda-forge, by
`micromamba`, `mamba` or `conda`.
"""

import configparser
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
VERSION = "3.12"
#: pip judges markers by this system, so what only Windows needs is named here.
EXTRA = ["colorama", "tzdata", "pytest-timeout"]
#: Later builds need `bcryptprimitives.dll`, which Wine 8 lacks. It serves `secure`, but not TLS.
EXTRA += ["cryptography==42.0.5"]
#: Wine 8 lacks `CopyFile2`. Without it, `shutil` copies files itself.
PYTEST = "import _winapi, pytest; del _winapi.CopyFile2; raise SystemExit(pytest.main())"


def install_wine():
    if shutil.which("wine"):
        return
    if os.geteuid() or not shutil.which("apt-get"):
        sys.exit("Wine is missing. On Debian or Ubuntu: sudo apt-get install wine wine64")
    subprocess.run(["apt-get", "update", "-q"], check=True)
    command = ["apt-get", "install", "-qy", "--no-install-recommends", "wine", "wine64"]
    subprocess.run(command, check=True, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"})


def install_python(home):
    if (home / "python.exe").exists():
        return
    if not (conda := next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)):
        sys.exit("Windows' Python comes from conda-forge: install micromamba, mamba or conda")
    command = [conda, "create", "-qy", "-p", home, "--platform", "win-64", "-c", "conda-forge"]
    subprocess.run([*command, f"python={VERSION}"], check=True)


def install_packages(home):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    lists = [extras[name] for name in ("monitor", "testing")]
    wanted = "\n".join([setup["options"]["install_requires"], *lists, *EXTRA])
    stamp = home / "requirements.txt"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    command = [sys.executable, "-m", "pip", "install", "-q", "--upgrade", "--only-binary=:all:"]
    command += ["--no-compile", "--no-warn-conflicts"]
    command += ["--platform", "win_amd64", "--python-version", VERSION]
    subprocess.run([*command, "--target", home / "Lib/site-packages", *wanted.split()], check=True)
    stamp.write_text(wanted)


def run_tests(folder, arguments):
    settings = {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}
    settings |= {"PYTHONPATH": f"Z:{ROOT}", "PYTHONPYCACHEPREFIX": f"Z:{folder / 'bytecode'}"}
    # Wine 8 crashes in the WMI query that `platform` makes. Without WMI, Python asks elsewhere.
    settings["WINEDLLOVERRIDES"] = "wbemprox,winedbg.exe,mscoree,mshtml="
    environment = os.environ | settings
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = ["wine", folder / "python/python.exe", "-c", PYTEST, "-p", "no:cacheprovider"]
    # Under Wine, Python cannot start with a file for a standard stream, so all three are pipes.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*command, *arguments], cwd=ROOT, env=environment, **pipes) as wine:
        wine.stdin.close()
        while chunk := wine.stdout.read1():
            sys.stdout.buffer.write(chunk)
            sys.stdout.flush()
    return wine.returncode


if __name__ == "__main__":
    place = Path(sys.argv[1]).absolute()
    place.mkdir(parents=True, exist_ok=True)
    install_wine()
    install_python(place / "python")
    install_packages(place / "python")
    sys.exit(run_tests(place, sys.argv[2:]))
