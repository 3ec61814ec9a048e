from hypothesis import given
from hypothesis import strategies as st

from proxy.stores.head_templates import join_head, split_head
from tests.support.http import reply

names = st.sampled_from([b"Date", b"etag", b"X-Request-Id", b"Server", b"100%", b"%b-id", b"Link"])
values = st.lists(st.sampled_from([b"%", b"%b", b"%%", b" ", b"a", b"\xff", b"Date:"])).map(
    b"".join
)


@given(st.lists(st.tuples(names, values)))
def test_a_head_comes_back_whole_whether_or_not_its_template_is_shared(fields):
    head = b"HTTP/1.1 200 100%\r\n" + b"".join(b"%b:%b\r\n" % field for field in fields)
    assert [join_head(*split_head(head)) for _ in range(2)] == [head, head]


async def test_responses_that_differ_in_their_validators_share_the_rest(start, store_url):
    rig = await start(store=store_url)
    rig.origin.answer = lambda request: reply(headers={"ETag": f'"{request.target}"'})
    for number in range(4):
        await rig.get(f"/{number}")
    hits = [await rig.get(f"/{number}") for number in range(4)]
    assert [(hit.cache, hit["ETag"]) for hit in hits] == [
        ("hit", f'"/{number}"') for number in range(4)
    ]
    entries = sorted(rig.proxy.catalog.table.entries.values(), key=lambda entry: entry.url)
    assert entries[2].head_template is entries[3].head_template != b""
    assert entries[3].as_stored().head_values == entries[3].head
