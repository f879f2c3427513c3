"""The commands without root, in a private mount namespace with its own /dev/fuse node."""

import shlex
import sys

from tests.mount.isolated import (
    run_isolated,  # noqa: F401
)


def test_an_ordinary_user_does_everything_and_root_can_step_in(run_isolated):  # noqa: F811
    output = run_isolated("""
        as_user $FUSEFS mount --create 'a,b c.img' work
        as_user sh -c 'echo first > work/file'
        as_user $FUSEFS snapshot create work one
        as_user sh -c 'echo second > work/file'
        $FUSEFS diff 'a,b c.img' one
        as_user $FUSEFS rollback work one > /dev/null
        as_user $FUSEFS unmount work
        as_user $FUSEFS mount 'a,b c.img' work
        as_user cat work/file
        $FUSEFS unmount work
        as_user $FUSEFS fsck 'a,b c.img' > /dev/null
        ls work
    """)
    assert output == "M\tfile\nfirst\n"


def test_an_ordinary_user_works_with_git_and_sqlite(run_isolated):  # noqa: F811
    output = run_isolated(f"""
        sql() {{
            as_user {shlex.quote(sys.executable)} -c 'if True:
                import sqlite3, sys
                database = sqlite3.connect("work/data.db", isolation_level=None)
                for statement in sys.argv[1:]:
                    for row in database.execute(statement):
                        print(*row)' "$@"
        }}
        as_user $FUSEFS mount --create work.img work
        sql 'pragma journal_mode=wal' 'create table one as select 7'
        as_user git -C work init -q
        as_user git -C work add .
        as_user git -C work -c user.name=Test -c user.email=test@example.invalid commit -qm First
        as_user $FUSEFS clone work/.git work/copy.git
        as_user $FUSEFS unmount work
        as_user $FUSEFS fsck work.img > /dev/null
        as_user $FUSEFS mount work.img work
        as_user git -C work/copy.git fsck --no-progress
        as_user git -C work/copy.git log --format=%s
        sql 'select * from one'
        as_user $FUSEFS unmount work
    """)
    assert output == "wal\nFirst\n7\n"


def test_an_ordinary_user_is_told_why_not(run_isolated):  # noqa: F811
    lines = run_isolated("""
        $FUSEFS mount --create root.img shared -o allow_other,log=/dev/null
        chmod 666 root.img
        ! as_user $FUSEFS snapshot create shared one 2>&1
        as_user $FUSEFS snapshot list root.img
        ! as_user $FUSEFS snapshot create root.img one 2>&1
        ! as_user $FUSEFS unmount shared 2>&1
        $FUSEFS unmount shared
        ! as_user $FUSEFS mount --create own.img shared 2>&1
        chmod 600 ../own/fuse
        ! as_user $FUSEFS mount --create other.img work 2>&1
        test ! -e other.img
    """).splitlines()
    causes = ["another user", "mounted or open", "another user", "folder of your own", "/dev/fuse"]
    assert len(lines) == len(causes), lines
    assert all(cause in line for cause, line in zip(causes, lines, strict=True)), lines


def test_mount_8_and_an_fstab_line_work(run_isolated):  # noqa: F811
    output = run_isolated(r"""
        mount -t tmpfs tmpfs /usr/local/sbin
        printf '#!/bin/sh\nexec %s "$@"\n' "$FUSEFS" > /usr/local/sbin/fusefs
        chmod 755 /usr/local/sbin/fusefs
        echo secret > pass
        $FUSEFS mkfs 'a b.img' --encrypt --passfile pass
        mkdir work
        mount -t fuse.fusefs 'a b.img' work -o passfile=pass,log=/dev/null
        echo text > work/file
        umount work
        options=allow_other,noexec,nofail,x-note,log=/dev/null,passfile=$PWD/pass
        printf '%s\n' "$PWD/a\\040b.img $PWD/work fuse.fusefs $options 0 0" > fstab
        mount -T fstab -a
        mount -T fstab -a
        findmnt -no OPTIONS work | grep -o noexec
        as_user cat work/file
        mount -o remount,ro work
        findmnt -no OPTIONS work | grep -o '^ro.*noexec,noatime' | cut -d, -f1
        mount -o remount,rw work
        echo more > work/file
        $FUSEFS unmount work
    """)
    assert output == "noexec\ntext\nro\n"
