"""`responses` with labelled data, which are not its first argument."""

import dataclasses
from typing import Any

from torchtfm._labels.call import Call, Traits
from torchtfm._responses.responses import responses
from torchtfm._responses.result import Responses


def labelled_responses(model: Any, horizon: Any, **options: Any) -> Responses:
    call = Call(responses, Traits(counts_steps=True, data="x"), (model, horizon), options)
    found: Responses = call.run()
    modes, labels = call.data.axes
    model = dataclasses.replace(found.model, modes=modes, labels=labels)
    return dataclasses.replace(found, model=model, _times=tuple(call.data.times))
