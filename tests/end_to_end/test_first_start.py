import fcntl
import shutil

from agent import storage
from agent.compiling import load_screen
from agent.service.asset import Saved
from agent.service.state import FORMAT
from pipeline.jit import cache_folder
from tests.support.broker import until


async def test_it_screens_and_publishes_while_it_compiles_and_learns_from_every_row(site):
    load_screen()
    cache = site.folder / "kernels" / cache_folder().name
    # One small kernel is missing, which takes the same path as all, in a fraction of the time.
    shutil.copytree(cache_folder(), cache, ignore=shutil.ignore_patterns("*._smooth-*", "*.tmp.*"))
    site.network.fixed["f2"] = (-9999.0, 0)
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # as another agent's compiler would
        agent = site.launch(NUMBA_CACHE_DIR=str(cache.parent))
        tags = (await site.frames(20))[-1]["tags"]
        assert (tags["f1"]["status"], tags["f1"]["value"]) == ("unchecked", tags["f1"]["raw"])
        assert (tags["f2"]["status"], tags["f2"]["fault"]) == ("bad", "out_of_range")
        assert (await site.retained("status"))[0]["compiling"] is True
        assert "published as unchecked" in agent.log
    await until(lambda: site.data()[-1]["tags"]["f2"]["status"] == "substituted", 200)
    assert list(cache.rglob("*._smooth-*"))
    assert await agent.end() == 0
    assert "compiler" not in agent.log
    await until(lambda: not site.subscriber.payloads("tagwarden/edge1/status")[-1]["online"])
    (state,) = site.folder.rglob("*.state")
    _, arrays = storage.load(state, FORMAT, Saved)
    assert arrays["arbiter.plant"]["rows"] == site.data()[-1]["seq"]
