"""Prints the manual page, made from what the program's own --help says."""

import re
import subprocess
import sys

HEAD = r""".TH KEEL 1 "" "Keel {version}"
.SH NAME
keel, kar \- a replicated log, with reliable actors on top
.SH SYNOPSIS
.B keel
.I COMMAND
.RI [ FLAGS ]
.SH DESCRIPTION
Keel runs the nodes of a cluster, the sidecars of KAR applications, and the commands that look after
both. It behaves the same when it is invoked as
.BR kar .
A flag may have one dash or two. It wins over its environment variable, which is shown in brackets.
.SH COMMANDS"""

TAIL = r""".SH EXIT STATUS
0 on success, 1 on failure, and 2 for wrong usage.
.SH FILES
.TP
.I /etc/keel/keel.conf
The settings of the packaged service.
.SH SEE ALSO
The manual in
.IR /usr/share/doc/keel ."""


def escape(text: str) -> str:
    return r"\&" + text.replace("\\", r"\e").replace("-", r"\-")


def help_of(*command: str) -> str:
    return subprocess.run([*command, "--help"], capture_output=True, text=True, check=True).stdout


def describe(program: str, name: str) -> list[str]:
    usage, rest = help_of(program, *name.split()).split("\n\n", 1)
    about, _, flags = rest.partition("\nFlags:\n")
    lines = [f".SS {escape(usage.removeprefix('Usage: '))}"]
    for line in about.splitlines():
        lines += [escape(line) if line else ".PP"]
        lines += [".br"] if line.startswith(" ") else []
    for flag, meaning in re.findall(r"^  (--\S+(?: \S+)?)\s\s+(.*)$", flags, re.MULTILINE):
        lines += [".TP", f".B {escape(flag)}", escape(meaning)]
    return lines


def main(program: str, version: str) -> None:
    print(HEAD.format(version=version))
    for name in re.findall(r"^  ([a-z-]+(?: [a-z-]+)?)  ", help_of(program), re.MULTILINE):
        print("\n".join(describe(program, name)))
    print(TAIL)


if __name__ == "__main__":
    main(*sys.argv[1:])
