"""Running a command by its name, as it comes over the socket."""

from fusefs.commands.command import COMMANDS
from fusefs.commands.context import Context
from fusefs.commands.users import Mount
from fusefs.control.socket.incoming import load_commands

load_commands()


def named(name, arguments=None):
    return COMMANDS[name](**arguments or {})


def steps_on(fs, request, files=()):
    """The request's steps on an open image that nobody else uses."""
    return request.steps(Context(fs, Mount(), files))
