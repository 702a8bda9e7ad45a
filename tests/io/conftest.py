import pytest


@pytest.fixture(autouse=True)
def nothing_leaks(capfd, recwarn):
    """No reader or writer may warn or print."""
    yield
    assert not [str(warning.message) for warning in recwarn if "saf_cli" in warning.filename]
    assert not capfd.readouterr().err
