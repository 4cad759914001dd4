"""The progress bar of `fit` and `tune`: a widget in a notebook, and text elsewhere."""

import contextlib
import sys
from typing import Any


def in_notebook() -> bool:
    return "ipykernel" in sys.modules


class EpochBars(contextlib.ExitStack):
    """Shows a bar for each training of a job, so that a refit has its own."""

    _bar: Any = None

    def on_epoch(self, record: dict[str, Any], epochs: int) -> None:
        from tqdm.auto import tqdm

        epoch = record["epoch"]
        if self._bar is None or epoch <= self._bar.n:
            self.close()
            # The total must be known here: a widget made without one is drawn full for good.
            self._bar = self.enter_context(tqdm(total=epochs, initial=epoch - 1, unit="epoch"))
        self._bar.set_postfix(loss=record["loss"], refresh=False)
        self._bar.update(epoch - self._bar.n)
