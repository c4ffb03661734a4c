"""A progress bar that appears only on long runs."""

import sys

import diffrax
import tqdm

_DELAY_SECONDS = 2


class Progress(diffrax.TqdmProgressMeter):
    @staticmethod
    def _init_bar() -> tqdm.tqdm:
        interval = 0.2 if sys.stderr.isatty() else 5
        layout = "diffusing {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        return tqdm.tqdm(
            total=100, bar_format=layout, delay=_DELAY_SECONDS, leave=False, mininterval=interval
        )

    @staticmethod
    def _step_bar(bar: tqdm.tqdm, progress: float) -> None:
        bar.update(100 * float(progress) - bar.n)

    @staticmethod
    def _close_bar(bar: tqdm.tqdm) -> None:
        bar.close()
