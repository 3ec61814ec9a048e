import resource

from loadgen.replay.bodies import body_for
from tests.support.http import Client, request
from tests.support.processes import metric


async def test_a_thousand_connections_are_served_at_once(processes, store_url):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--capacity", 150, "--store", store_url
    )
    clients = [await Client.connect(proxy.port) for _ in range(1000)]
    for turn in range(3):
        targets = [f"/{(number + turn) % 200}" for number in range(1000)]
        for client, target in zip(clients, targets, strict=True):
            client.send(request(target))
        assert [(await client.response()).body for client in clients] == list(
            map(body_for, targets)
        )
    assert metric(proxy.admin, "parsicache_connections") == 1000
    for client in clients:
        client.leave()
