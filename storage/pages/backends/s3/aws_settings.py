"""The AWS settings, with every relative path held to the folder in which the image was opened.

botocore opens some files at each connection or renewal, by when the process may be elsewhere.
"""

import contextlib
import functools
import os
import shlex
import shutil
from typing import Any, NoReturn

import botocore.session
from botocore import configprovider, credentials, exceptions, loaders, utils

_PATH_VARIABLES = ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "AWS_CREDENTIAL_FILE", "BOTO_CONFIG")
_RUN_IN_FOLDER = ("/bin/sh", "-c", 'cd "$0" && exec "$@"')


class AwsSettings:
    def __init__(self) -> None:
        self._folder = "/"
        with contextlib.suppress(FileNotFoundError):  # A deleted folder holds no settings.
            self._folder = os.getcwd()
        self._environment = dict(os.environ)
        for name in _PATH_VARIABLES:
            if path := self._environment.get(name):
                self._environment[name] = self._absolute(os.path.expanduser(path))
        session = botocore.session.get_session()
        self._fixed = {"profile": session.get_config_variable("profile")}
        for name in ("config_file", "credentials_file"):
            path = os.path.expanduser(os.path.expandvars(session.get_config_variable(name)))
            self._fixed[name] = self._absolute(path)
        bundle = session.get_config_variable("ca_bundle")
        if bundle is None:
            bundle = os.environ.get("REQUESTS_CA_BUNDLE")
        self._fixed["ca_bundle"] = bundle and self._absolute(bundle)

    def new_session(self) -> Any:
        """It reads the same files anew, and the same profile in them."""
        session = botocore.session.get_session()
        session.register_component("data_loader", _model_loader())
        for name, value in self._fixed.items():
            # A profile that is set on the session itself would hide keys in the environment.
            provider = configprovider.ConstantProvider(value)
            session.get_component("config_store").set_config_provider(name, provider)
        for profile in session.full_config["profiles"].values():
            if path := profile.get("web_identity_token_file"):
                profile["web_identity_token_file"] = self._absolute(path)
            if command := profile.get("credential_process"):
                profile["credential_process"] = self._held_command(command)
        return session

    def sources(self, session: Any, *, may_prompt: bool) -> Any:
        """The session's chain of sources of credentials. botocore has no settings for these."""
        chain = credentials.create_credential_resolver(session)
        for source in chain.providers:
            if hasattr(source, "_environ"):
                source._environ = self._environment
            if isinstance(source, credentials.AssumeRoleWithWebIdentityProvider):
                source._token_loader_cls = self._token_loader
            if isinstance(source, credentials.AssumeRoleProvider) and not may_prompt:
                source._prompter = _refuse_to_prompt
        return chain

    def _token_loader(self, path: str) -> Any:
        return utils.FileWebIdentityTokenLoader(self._absolute(path))

    def _absolute(self, path: str) -> str:
        return os.path.join(self._folder, path)

    def _held_command(self, command: str) -> str:
        """Only one that names something in the folder runs there: a mount may come to cover it."""
        try:
            words = shlex.split(command)
        except ValueError:  # botocore reports that, if the profile is used.
            return command
        program = shutil.which(words[0]) if words else None
        paths = [*words, *(word.partition("=")[2] for word in words), program]
        if any(p and not os.path.isabs(p) and os.path.exists(self._absolute(p)) for p in paths):
            return shlex.join([*_RUN_IN_FOLDER, self._folder, *words])
        return command


@functools.cache
def _model_loader() -> Any:
    """Each image reads the AWS settings anew, but parsing the API's description once is enough."""
    return loaders.create_loader()


def _refuse_to_prompt(_: str) -> NoReturn:
    raise exceptions.RefreshWithMFAUnsupportedError
