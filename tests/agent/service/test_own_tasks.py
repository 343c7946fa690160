import asyncio

from agent.service.tasks import Tasks


async def test_a_task_that_ends_as_if_cancelled_is_a_failure_unless_it_was_stopped():
    async def vanish():
        raise asyncio.CancelledError

    failed = asyncio.Event()
    tasks = Tasks(failed.set)
    tasks.start("stopped", asyncio.sleep(60))
    await tasks.stop("stopped")
    assert not tasks.failure
    tasks.start("source", vanish())
    await failed.wait()
    assert "'source' ended" in str(tasks.failure)
