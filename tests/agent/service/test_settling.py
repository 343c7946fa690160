import subprocess
import sys

SCRIPT = """
import numba, psutil
from agent.service import memory

def llvm():
    return sum(m.rss for m in psutil.Process().memory_maps() if "libllvmlite" in m.path)

assert numba.njit(lambda: 1)() == 1
before = llvm()
memory.settle()
assert llvm() < before / 4
assert numba.njit(lambda: 2)() == 2
"""


def test_llvm_is_let_go_of_and_still_works():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
