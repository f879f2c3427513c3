import random
import subprocess

import pytest

from fusefs.fs.tree.merge import Side
from fusefs.fs.tree.merge.lines import has_markers, merge_text
from fusefs.jobs import finish

LABELS = b"ours", b"theirs"


def edited(rng, lines, tag, newline):
    lines = list(lines)
    for number in range(rng.randint(1, 3)):
        at = rng.randint(0, len(lines))
        fresh = [b"%s %d" % (tag, number), b"both", b"", b"}"]
        new = [rng.choice(fresh) + newline for _ in range(rng.randint(0, 2))]
        lines[at : at + rng.randint(0, 2)] = new
    text = b"".join(lines)
    return text.removesuffix(newline) if rng.random() < 0.1 else text


def by_git(folder, texts, *flags):
    for name, text in zip(("base", "ours", "theirs"), texts, strict=True):
        (folder / name).write_bytes(text)
    labels = "-L", "ours (fusefs)", "-L", "base", "-L", "theirs (fusefs)"
    command = "git", "-c", "merge.conflictStyle=merge", "merge-file", "-p", *labels, *flags
    done = subprocess.run([*command, "ours", "base", "theirs"], cwd=folder, capture_output=True)
    return done.stdout, not done.returncode


def test_texts_and_markers_are_those_of_git(tmp_path):
    outcomes = set()
    for seed in range(150):
        rng = random.Random(seed)
        newline = b"\r\n" if not seed % 5 else b"\n"
        lines = [rng.choice([b"line %d" % at] * 4 + [b"", b"}"]) + newline for at in range(25)]
        texts = b"".join(lines), *(edited(rng, lines, tag, newline) for tag in LABELS)
        text, is_clean = finish(merge_text(*texts, LABELS))
        assert (text, is_clean) == by_git(tmp_path, texts), seed
        assert has_markers(text) != is_clean
        outcomes.add(is_clean)
        if not is_clean and seed < 30:
            for side in Side:
                assert (
                    finish(merge_text(*texts, side))[0]
                    == by_git(tmp_path, texts, f"--{side.value}")[0]
                )
    assert outcomes == {True, False}


@pytest.mark.parametrize("last", [b"e", b"e\n", b"e\r"])
def test_line_endings_stay(last):
    texts = b"a\r\nb\nc\rd\n" + last, b"A\r\nb\nc\rd\n" + last, b"a\r\nb\nC\rd\n" + last
    assert finish(merge_text(*texts, LABELS)) == (b"A\r\nb\nC\rd\n" + last, True)


def test_the_markers_of_git_are_not_ours():
    assert not has_markers(b"<<<<<<< HEAD\na\n=======\nb\n>>>>>>> other\n")


def test_a_longer_text_takes_more_steps():
    def steps(count):
        base = b"".join(b"%d\n" % at for at in range(count))
        return len([*merge_text(base, b"ours\n" + base, base + b"theirs\n", LABELS)])

    assert steps(20_000) > 5 * steps(2_000)
