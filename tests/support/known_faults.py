"""Marks the test of a fault that is found and not yet mended."""

import pytest


class StillThereError(AssertionError):
    """The known fault shows. Any other failure of its test is a real one."""


def known(fault):
    return pytest.mark.xfail(reason=fault, raises=StillThereError, strict=True)
