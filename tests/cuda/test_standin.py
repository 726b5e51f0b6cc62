"""The stand-in's own promises about the order of threads and about races, on a few lines of PTX."""

from array import array

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from batched_expm._engines.cuda.driver import device
from batched_expm._engines.cuda.failures import Unavailable
from batched_expm._engines.cuda.variant import ENTRY

pytestmark = pytest.mark.standin
THREADS = 64
WARP_BARRIER, BLOCK_BARRIER = "bar.warp.sync -1;", "bar.sync 0;"


def run_block(body):
    """The words at %out, which start as -1. A thread's own is at %own, and one more comes first."""
    ptx = f""".entry {ENTRY}(
        .param .align 8 .b8 arguments[8]
    )
    {{
        .shared .align 16 .b8 words[16];
        ld.param.u64 %out, [arguments];
        mad.wide.u32 %own, %tid.x, 4, %out;
        add.u64 %own, %own, 4;
        {body}
        ret;
    }}\0"""
    words = np.full(THREADS + 1, -1, np.int32)
    with device(0).private_stream() as stream:
        function, address = stream.load(ptx.encode()), stream.upload(words)
        device(0).launch(function, 1, THREADS, stream.handle, array("q", [address]))
        stream.download(address, words)
    return words


@pytest.mark.parametrize("backwards", [False, True])
def test_in_global_memory_each_thread_runs_alone_until_it_waits(driver, backwards):
    """Each thread notes who came before it. The odd ones first branch away from the others."""
    driver.backwards = backwards
    visit = """
        ld.global.u32 %before, [%out];
        st.global.u32 [%own], %before;
        st.global.u32 [%out], %tid.x;
    """
    found = run_block(f"""
        and.b32 %odd, %tid.x, 1;
        @%odd bra away;
        {visit}
        ret;
        away:
        {visit}
    """)
    order = np.arange(THREADS)[:: -1 if backwards else 1]
    assert_array_equal([*found[1:][order], found[0]], [-1, *order])


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("barrier", ["", WARP_BARRIER, BLOCK_BARRIER])
@pytest.mark.parametrize("other", [1, 2, 33])
@pytest.mark.parametrize(
    ("first", "then"), [("ld", "st"), ("st", "ld"), ("st", "st"), ("ld", "ld")]
)
def test_a_race_is_a_write_and_another_threads_access_with_no_barrier_of_both_between(
    driver, backwards, barrier, other, first, then
):
    """Thread 1 touches four words, and then the other thread touches the last of them."""
    driver.backwards = backwards
    wide = {"ld": "{%a, %b, %c, %d}, [words]", "st": "[words], {%a, %b, %c, %d}"}
    narrow = {"ld": "%a, [words+12]", "st": "[words+12], %a"}
    body = f"""
        setp.eq.u32 %is_first, %tid.x, 1;
        setp.eq.u32 %is_other, %tid.x, {other};
        @%is_first {first}.shared.v4.u32 {wide[first]};
        {barrier}
        @%is_other {then}.shared.u32 {narrow[then]};
    """
    is_ordered = other == 1 or barrier == BLOCK_BARRIER or (barrier == WARP_BARRIER and other < 32)
    if is_ordered or "st" not in (first, then):
        run_block(body)
        assert not driver.message
    else:
        with pytest.raises(Unavailable, match="LAUNCH_FAILED"):
            run_block(body)
        assert b"race" in driver.message


LOAD_A, LOAD_B = "ld.global.u32 %a, [%out];", "ld.global.u32 %b, [%own];"
USE_A, USE_B = "add.u32 %c, %a, 1;", "st.global.u32 [%own], %b;"


@pytest.mark.parametrize(
    ("body", "waits"),
    [
        (LOAD_A + WARP_BARRIER, 0),
        (LOAD_A + LOAD_B + USE_A + USE_B, 1),
        (LOAD_A + USE_A + LOAD_B + USE_B, 2),
    ],
)
def test_a_warp_waits_at_the_first_use_of_a_load_and_then_has_them_all(driver, body, waits):
    driver.counting = True
    run_block(body)
    assert driver.waits == waits * THREADS // 32
