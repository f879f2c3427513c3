"""What was meant by a word that fusefs does not know: a slip, or another tool's word for it."""

import difflib
from collections.abc import Iterable, Mapping, Sequence

# Each spelling that works, with the words that people try in its place.
_COMMANDS = {
    "mkfs": "create init new format make",
    "mount": "open attach",
    "unmount": "close detach eject",
    "mounts": "list ps",
    "info": "status stat show df",
    "set": "get config settings",
    "fsck": "check repair verify",
    "resize": "grow extend quota",
    "compact": "gc shrink trim vacuum defrag",
    "passwd": "password passphrase rekey",
    "run": "try exec shell",
    "trial keep": "keep apply",
    "trial discard": "discard",
    "trial undo": "undo",
    "snapshot create": "checkpoint commit save",
    "snapshot list": "snapshots",
    "snapshot delete": "rm delete destroy",
    "snapshot prune": "prune forget",
    "branch list": "branches",
    "branch promote": "promote",
    "branch merge": "merge",
    "rollback": "revert reset checkout",
    "log": "history versions",
    "clone": "cp copy reflink",
    "import": "add put",
    "export": "extract unpack",
    "receive": "recv",
    "help": "man",
}
_ACTIONS = {
    "create": "new add make take save",
    "delete": "del destroy drop discard forget",
    "discard": "del delete destroy drop abort reject",
    "list": "show status",
    "diff": "show status",
    "keep": "apply commit accept merge",
    "promote": "switch checkout",
    "update": "rebase pull",
    "undo": "revert",
    "prune": "clean gc",
    "clean": "prune gc purge",
    "rename": "move",
}
_FLAGS = {
    "--passfile": "--password --passphrase --pass --password-file --keyfile --key-file --key",
    "--yes": "--force -f",
    "--force": "-f --yes -y --overwrite",
    "--size": "-s --max-size",
    "--since": "-i -p --from --parent --incremental",
    "--from": "--snapshot",
    "--patch": "-p -u",
}
_READ_ONLY = "write `-o ro`"
_OTHER_REMEDIES = {
    "fusefs mount": {
        _READ_ONLY: "-r --ro --read-only --readonly",
        "write `-o allow_other`": "--allow-other --allow_other",
        "write `-o snapshot=NAME`": "--snapshot",
        "write `-o branch=NAME`": "--branch",
        "write `-o OPTS`": "--options",
        "make the image with `fusefs mkfs`, which takes it": "--compress --dedup --copies --from",
    },
    "fusefs unmount": {"`fusermount3 -uz DIR` detaches a busy mount": "-l -z --lazy -f"},
    "fusefs ls": {"`fusefs export TARGET - | tar -t` lists a whole tree": "-R --recursive"},
    "fusefs clone": {"leave it out, since a folder is cloned whole": "-r -R -a --recursive"},
    "fusefs import": {"leave it out, since a folder is copied whole": "-r -R -a --recursive"},
}


def unknown_subcommand(program: str, word: str, names: Sequence[str]) -> str:
    is_action = program != "fusefs"
    known = _among(_ACTIONS, names) if is_action else _COMMANDS
    meant = _looked_up(word.lower(), known) or _nearest(word, names)
    if is_action and not meant and word in ("diff", "rollback", "restore", "log", "send", "clone"):
        return f"'{word}' is no action: did you mean `fusefs {word}`?"
    problem = f"'{word}' is no action" if is_action else f"'{word}' is no command"
    if meant:
        return f"{problem}: did you mean `{program} {meant}`?"
    return f"{problem}: start with " + (
        f"one of {', '.join(names)}" if is_action else "the command"
    )


def unknown_words(program: str, words: Sequence[str], flags: Sequence[str]) -> str:
    """The value of an unknown flag is never repeated, since it may be a passphrase."""
    flag = next((word.partition("=")[0] for word in words if word.startswith("-")), "-")
    if flag == "-":
        return f"there are too many arguments: {' '.join(words)}"
    remedy = _looked_up(flag, _OTHER_REMEDIES.get(program.replace("umount", "unmount"), {}))
    if not remedy:
        long_flags = [each for each in flags if each.startswith("--")]
        meant = _looked_up(flag, _among(_FLAGS, flags))
        if not meant and len(flag) > 2:
            meant = _nearest(flag.lstrip("-"), [each[2:] for each in long_flags])
            meant = meant and f"--{meant}"
        remedy = meant and f"did you mean {meant}?"
    return f"{flag} is no option here: {remedy}" if remedy else f"{flag} is no option here"


def _among(table: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    return {name: table[name] for name in names if name in table}


def _looked_up(word: str, table: Mapping[str, str]) -> str | None:
    return next((meant for meant, tried in table.items() if word in tried.split()), None)


def _nearest(word: str, names: Sequence[str]) -> str | None:
    """The name with the same letters, or that starts with it, or that differs least."""
    word = word.lower()
    found = [name for name in names if sorted(name) == sorted(word)]
    found += [name for name in names if len(word) > 1 and name.startswith(word)]
    return next(iter(found + difflib.get_close_matches(word, names, 1, 0.7)), None)
