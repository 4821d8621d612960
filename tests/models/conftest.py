import pytest

import ldtorch as ld


@pytest.fixture
def read(tmp_path):
    """The network in the text of an SBML file."""

    def read(content, **options):
        path = tmp_path / "model.xml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ld.ReactionNetwork.from_sbml(path, **options)

    return read
