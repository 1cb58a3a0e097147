"""Renews constraints.txt, or checks that its pins have wheels on every supported platform."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

CONSTRAINTS = Path(__file__).resolve().parents[1] / "constraints.txt"
# These publish no wheel, but are pure Python and so install without a compiler.
PURE_SDISTS = {"docopt"}
# sys_platform, platform_machine, and the oldest and newest Python. nlopt sets the newest.
PLATFORMS = [
    ("linux", "x86_64", ["3.11", "3.14"]),
    ("linux", "aarch64", ["3.11", "3.14"]),
    ("darwin", "arm64", ["3.11", "3.14"]),
    ("darwin", "x86_64", ["3.11", "3.13"]),
]
# The oldest systems that the wheels must suit: glibc 2.28 and macOS 14.
GLIBC_MINOR, MACOS = 28, 14


def pip(*arguments: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def parse(text: str) -> list[Requirement]:
    return [Requirement(line) for line in text.splitlines() if line and not line.startswith("#")]


def renew() -> int:
    """Pin what is installed. Of a package's lines with markers, only this machine's changes."""
    old = CONSTRAINTS.read_text()
    lines = [line for line in old.splitlines() if line.startswith("#")]
    marked = [pin for pin in parse(old) if pin.marker]
    frozen = pip("freeze", "--exclude-editable")
    frozen.check_returncode()
    pins = [pin for pin in marked if not pin.marker.evaluate()]
    here = {canonicalize_name(pin.name): pin.marker for pin in marked if pin.marker.evaluate()}
    for pin in parse(frozen.stdout):
        pin.marker = here.get(canonicalize_name(pin.name))
        pins.append(pin)
    pins.sort(key=lambda pin: (pin.name.lower(), str(pin.marker)))
    CONSTRAINTS.write_text("\n".join([*lines, *map(str, pins)]) + "\n")
    return 0


def wheel_tags(system: str, machine: str) -> list[str]:
    if system == "darwin":
        return [f"macosx_{MACOS}_0_{machine}"]  # pip adds the older ones only for macOS.
    tags = [f"manylinux_2_{minor}_{machine}" for minor in range(GLIBC_MINOR, 4, -1)]
    return [*tags, f"manylinux2014_{machine}"]


def failures(pins: list[str], options: list[str]) -> list[str]:
    """pip's complaint for each pin that fails. It stops at the first, so halve the list."""
    result = pip("download", "--no-deps", "--only-binary=:all:", *options, *pins)
    if result.returncode == 0:
        return []
    if len(pins) == 1:
        reason = result.stderr.strip().rpartition("\n")[2]
        return [f"{pins[0]}: {reason}"]
    half = len(pins) // 2
    return failures(pins[:half], options) + failures(pins[half:], options)


def check() -> int:
    pins = [pin for pin in parse(CONSTRAINTS.read_text()) if pin.name not in PURE_SDISTS]
    failed = False
    for system, machine, pythons in PLATFORMS:
        for python in pythons:
            # pip would evaluate the markers for this machine, whatever --platform says.
            environment = {
                "sys_platform": system,
                "platform_system": system.capitalize(),
                "platform_machine": machine,
                "python_version": python,
                "python_full_version": f"{python}.0",
            }
            wanted = [
                f"{pin.name}{pin.specifier}"
                for pin in pins
                if not pin.marker or pin.marker.evaluate(environment)
            ]
            options = [f"--platform={tag}" for tag in wheel_tags(system, machine)]
            with tempfile.TemporaryDirectory() as folder:
                gaps = failures(wanted, [*options, "--python-version", python, "--dest", folder])
            count = f"{len(wanted) - len(gaps)} of {len(wanted)} wheels"
            print(f"{system} {machine}, Python {python}: {count}", *gaps, sep="\n  ", flush=True)
            failed |= bool(gaps)
    return int(failed)


if __name__ == "__main__":
    actions = {"renew": renew, "check": check}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=actions)
    sys.exit(actions[parser.parse_args().action]())
