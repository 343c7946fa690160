from contextlib import closing

import pytest

from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings


@pytest.fixture
def outbox(tmp_path):
    with closing(Outbox(tmp_path, OutboxSettings())) as outbox:
        yield outbox
