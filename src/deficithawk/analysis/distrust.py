"""How much a limit rests on each control channel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from deficithawk.analysis.assembly import plain_subject
from deficithawk.analysis.inputs import Inputs
from deficithawk.errors import DeficitHawkError
from deficithawk.inference.limit import upper_limit
from deficithawk.inference.run import Run
from deficithawk.results.parts import Distrusted


def distrusted_limits(
    spec: Mapping[str, Any], inputs: Inputs, channels: Sequence[str], run: Run
) -> list[Distrusted]:
    """The limit with each of the `channels` in turn tested, and not trusted."""
    found = []
    for channel in channels:
        # That factors are then unknown is the point, and no cause for a warning.
        quiet = replace(run, warnings=[], notes=[])
        try:
            subject = plain_subject(spec, inputs.distrusting(channel), quiet)
            limit = upper_limit(subject.hawk, inputs.data, subject.level, quiet, pictures=False)
        except DeficitHawkError as error:
            found.append(Distrusted(channel=channel, error=str(error)))
            continue
        control = subject.model.control
        item = Distrusted(
            channel=channel,
            control=[] if control is None else list(control.names),
            upper_limit=limit.upper_limit,
            upper_limit_error=limit.upper_limit_error,
        )
        found.append(item)
    return found
