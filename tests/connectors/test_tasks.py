import asyncio

import pytest
from asyncua.common.utils import wait_for

from connectors.tasks import within


async def test_a_reply_that_comes_just_as_time_runs_out_does_not_end_the_task():
    loop = asyncio.get_running_loop()
    reply = loop.create_future()
    with pytest.raises(TimeoutError):
        async with within(0):
            loop.call_soon(lambda: reply.done() or reply.set_result(None))
            await wait_for(reply, 60)


async def test_a_stop_is_not_taken_for_a_timeout():
    async def wait():
        async with within(60):
            await asyncio.Event().wait()

    task = asyncio.create_task(wait())
    await asyncio.sleep(0)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
