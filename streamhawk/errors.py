"""The exceptions that streamhawk raises."""


class StreamhawkError(Exception):
    """Base of every error that streamhawk raises on purpose."""


class InputError(StreamhawkError, ValueError):
    """A bad time, option, file or message. The call that raised it changed nothing."""


class LateEventError(InputError):
    """An event arrived further out of order than ``lateness`` allows."""


class NotEnoughEventsError(InputError):
    """There is too little data for a model."""


class CheckpointError(InputError):
    """A checkpoint or model file is damaged, or comes from a newer release."""


class SolverError(StreamhawkError, RuntimeError):
    """Neither solver found a model. The last good one is kept."""


class MissingExtraError(StreamhawkError, ImportError):
    """A feature needs an optional dependency that is not installed."""

    @classmethod
    def _needed_for(cls, feature: str, extra: str) -> "MissingExtraError":
        """Build the error, with the command that installs the extra."""
        return cls(f"{feature} needs the '{extra}' extra: pip install \"streamhawk[{extra}]\"")
