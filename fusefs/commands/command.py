"""What a command is: a function of a Context, whose call makes a typed Request.

    @command(Access.WRITE)
    def rename_snapshot(context: Context, old: bytes, new: bytes) -> None: ...

    target.run("work.img", rename_snapshot(old=b"a", new=b"b"))

A long one is a generator of `fusefs.jobs` steps, and is cancelled if its client goes away. Its
name, arguments and result cross the control socket as JSON, in which bytes may stand too, so
released daemons and clients fix them: a result is a plain value or a TypedDict, and a new argument
has a default. Defaults are not sent, so an older daemon takes whatever it can do.

A client imports these modules too, and must not wait for the file system to load. So a command
imports what does its work inside its function, and its arguments' types are plain and unquoted.
"""

import enum
from collections.abc import Callable, Generator
from typing import Any, Concatenate, Generic, ParamSpec, overload

from fusefs.commands.context import Context
from fusefs.jobs import Result, Steps

Arguments = ParamSpec("Arguments")

COMMANDS: "dict[str, Command[..., Any]]" = {}  # Those whose modules are loaded, by name.


class Access(enum.Enum):
    READ = enum.auto()
    WRITE = enum.auto()
    WRITE_IF_POSSIBLE = enum.auto()


class Command(Generic[Arguments, Result]):
    def __init__(self, function: Callable[..., Any], needs: "command") -> None:
        self.name = function.__name__
        self.function = function
        self.needs = needs
        code = function.__code__
        self._parameters = code.co_varnames[1 : code.co_argcount]
        defaults = zip(self._parameters[::-1], (function.__defaults__ or ())[::-1], strict=False)
        self._defaults = {**dict(defaults), **(function.__kwdefaults__ or {})}

    def __call__(self, *values: Arguments.args, **named: Arguments.kwargs) -> "Request[Result]":
        given = dict(zip(self._parameters[: len(values)], values, strict=True), **named)
        defaults = self._defaults.items()
        return Request(self, dict(item for item in given.items() if item not in defaults))


class Request(Generic[Result]):
    """A command with its arguments, ready to be run here or sent to a daemon."""

    def __init__(self, command: Command[..., Result], arguments: dict[str, Any]) -> None:
        self.command = command
        self.arguments = arguments

    def steps(self, context: Context) -> Steps[Result]:
        outcome = self.command.function(context, **self.arguments)
        result: Result = (yield from outcome) if isinstance(outcome, Generator) else outcome
        return result


class command:
    """The decorator, which says what a command needs.

    `file_count` is the number of descriptors that its client must pass. One that is `about_image`
    touches no path, so any folder of the mount may name its target.
    """

    def __init__(
        self, access: Access, *, file_count: int | None = None, about_image: bool = False
    ) -> None:
        self.access = access
        self.file_count = file_count
        self.about_image = about_image

    @overload
    def __call__(
        self, function: Callable[Concatenate[Context, Arguments], Steps[Result]]
    ) -> Command[Arguments, Result]: ...

    @overload
    def __call__(
        self, function: Callable[Concatenate[Context, Arguments], Result]
    ) -> Command[Arguments, Result]: ...

    def __call__(self, function: Callable[..., Any]) -> Command[..., Any]:
        assert function.__name__ not in COMMANDS, "two commands share a name"
        COMMANDS[function.__name__] = Command(function, self)
        return COMMANDS[function.__name__]
