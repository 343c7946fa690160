"""`tagwarden demo`, run as a user would."""

import asyncio
import os
import sys
from contextlib import asynccontextmanager, suppress


class Demo:
    def __init__(self, process):
        self.process = process
        self.output = ""

    async def line_with(self, text):
        while line := (await self.process.stdout.readline()).decode():
            self.output += line
            if text in line:
                return line
        raise AssertionError(f"The demo ended before {text!r}:\n{self.output}")

    async def finish(self):
        self.output += (await self.process.communicate())[0].decode()
        return self.process.returncode


@asynccontextmanager
async def running_demo(folder, *options, **environment):
    """Its temporary files go in `folder`, where a test can see whether any are left."""
    process = await asyncio.create_subprocess_exec(
        *[sys.executable, "-m", "agent", "demo", *options],
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env=os.environ | {"TMPDIR": str(folder), **environment},
    )
    try:
        yield Demo(process)
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()
