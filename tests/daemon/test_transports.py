"""Every transport and its quirks, on real sockets and the daemon's own event loop.

The stories mostly wait, so they all run at once; each is then reported as a test of its own.
"""

import asyncio
import os
import socket
import time

import pytest
import uvloop
from pydantic import ValidationError

from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources.checks import check_sources
from phasord.grid import InputError
from phasord.protocol import (
    Command,
    Configuration,
    DataFrame,
    Format,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    Stamp,
    encode,
)
from tests.support.devices import RATE, Authority, Pmu, free_udp_port, reading, until
from tests.support.frames import cfg3_with_one_crc, large_configuration
from tests.support.live import free_port

STORIES = {}


def story(function):
    STORIES[function.__name__] = function
    return function


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    async def play(name):
        await asyncio.sleep(0.03 * list(STORIES).index(name))
        async with reading() as reader:
            await STORIES[name](reader, tmp_path_factory.mktemp("story"))

    async def play_all():
        return await asyncio.gather(*map(play, STORIES), return_exceptions=True)

    return dict(zip(STORIES, uvloop.run(play_all()), strict=True))


@story
async def tcp_starts_with_data_off_then_the_configuration_then_data_on(reader, folder):
    pmu = reader.pmu(7)
    await reader.add("a", f"tcp://127.0.0.1:{await pmu.listen()}", 7)
    assert await reader.volts("a") == {100}
    assert pmu.commands == [Command.DATA_OFF, Command.SEND_CFG2, Command.DATA_ON]


@story
async def commanded_udp_repeats_lost_commands_and_says_goodbye(reader, folder):
    pmu = reader.pmu(7)
    pmu.ignores = lambda command: pmu.commands.count(command) == 1
    await reader.add("a", f"udp://127.0.0.1:{await pmu.listen_udp()}", 7)
    assert await reader.volts("a") == {100}
    await reader.remove("a")
    await until(lambda: pmu.commands[-1] == Command.DATA_OFF)


@story
async def every_transport_works_over_ipv6(reader, folder):
    udp, tcp = free_udp_port(), free_port()
    await reader.add("tcp", f"tcp://[::1]:{await reader.pmu(1, 1).listen('::1')}", 1)
    await reader.add("udp", f"udp://[::1]:{await reader.pmu(2, 2).listen_udp('::1')}", 2)
    await reader.add("udp-listen", f"udp-listen://[::1]:{udp}", 3, allow=["::1"])
    await reader.add("tcp-listen", f"tcp-listen://[::1]:{tcp}", 4)
    reader.pmu(3, 3).push(udp, "::1", "::1")
    await reader.pmu(4, 4).call(tcp, "::1")
    assert [await reader.volts(name) for name in reader.inlets] == [{1}, {2}, {3}, {4}]


@story
async def commands_go_over_tcp_and_data_comes_over_udp(reader, folder):
    pmu, port = reader.pmu(7), free_udp_port()
    pmu.send_data = pmu.sender(port)
    url = f"tcp://127.0.0.1:{await pmu.listen()}"
    await reader.add("a", url, 7, data_url=f"udp-listen://127.0.0.1:{port}")
    assert await reader.volts("a", 5 * RATE) == {100}
    assert pmu.calls == 1  # the watchdog saw the data, though the connection itself was silent


@story
async def many_senders_on_one_port_are_told_apart_by_idcode_or_address(reader, folder):
    url = f"udp-listen://127.0.0.1:{(port := free_udp_port())}"
    await reader.add("a", url, 1)
    await reader.add("b", url, 2, allow=["127.0.0.2"])
    await reader.add("c", url, 2, allow=["127.0.0.3/32"])
    reader.pmu(1, 10).push(port)
    reader.pmu(2, 20).push(port, from_host="127.0.0.2")
    reader.pmu(2, 30).push(port, from_host="127.0.0.3")
    assert [await reader.volts(name) for name in "abc"] == [{10}, {20}, {30}]
    await reader.remove("b")
    assert await reader.volts("c") == {30}
    assert reader.inlets["c"].connections == 1


@story
async def two_senders_with_one_idcode_are_never_mixed_and_the_second_takes_over_later(reader, folder):
    inlet = await reader.add("a", f"udp-listen://127.0.0.1:{(port := free_udp_port())}", 1)
    first = reader.pmu(1, 10, "FIRST").push(port)
    await reader.volts("a")
    reader.pmu(1, 20, "SECOND").push(port, from_host="127.0.0.2")
    assert await reader.volts("a", 10) == {10}
    assert reader.refused("second_sender") > 0
    assert inlet.layout.configuration.pmus[0].station == "FIRST"
    first.cancel()
    await until(lambda: inlet.connections == 2)
    assert await reader.volts("a") == {20}
    assert inlet.layout.configuration.pmus[0].station == "SECOND"


@story
async def a_sender_may_change_its_port_but_a_twin_on_its_host_is_refused(reader, folder):
    await reader.add("a", f"udp-listen://127.0.0.1:{(port := free_udp_port())}", 1)
    pmu, slot = reader.pmu(1, 10), int(time.time() * RATE) - 10
    for frame in (pmu.configuration_frame(), *(pmu.data_frame(slot + step) for step in range(5))):
        pmu.sender(port)(frame)
    await until(lambda: len(reader.frames["a"]) == 5)
    pmu.push(port)
    await reader.volts("a")
    reader.pmu(1, 20).push(port)
    await until(lambda: reader.refused("second_sender"))
    assert await reader.volts("a", 10) == {10}


@story
async def datagrams_may_hold_several_frames_or_part_of_one(reader, folder):
    url = f"udp-listen://127.0.0.1:{(port := free_udp_port())}"
    inlet = await reader.add("a", url, 1)
    await reader.add("b", url, 2)
    slot, one, two = int(time.time() * RATE), reader.pmu(1), reader.pmu(2)
    send_one, send_two = one.sender(port), two.sender(port)
    send_one(one.configuration_frame(idcode=0) + one.data_frame(slot) + one.data_frame(slot + 1))
    split, whole = one.data_frame(slot + 2), two.configuration_frame() + two.data_frame(slot)
    for send, part in (
        (send_one, split[:9]),
        (send_two, whole[:20]),
        (send_one, split[9:]),
        (send_two, whole[20:]),
    ):
        send(part)
    send_one(split[:-1] + b"\0" + one.data_frame(slot + 3))
    await until(lambda: inlet.dropped["damaged"])
    assert (len(reader.frames["a"]), len(reader.frames["b"]), inlet.dropped["damaged"]) == (4, 1, 1)


@story
async def a_multicast_group_is_shared_by_senders_and_by_readers(reader, folder):
    url = f"udp-listen://239.255.37.118:{(port := free_udp_port())}"
    async with reading() as other:
        await reader.add("a", url, 1, interface="lo")
        await reader.add("b", url, 2, interface="lo")
        await other.add("a", url, 1, interface="127.0.0.1")
        reader.pmu(1, 10).push(port, "239.255.37.118")
        reader.pmu(2, 20).push(port, "239.255.37.118")
        assert [await reader.volts("a"), await reader.volts("b"), await other.volts("a")] == [
            {10},
            {20},
            {10},
        ]


@story
async def a_stored_configuration_serves_devices_that_send_none(reader, folder):
    pmu, port = reader.pmu(7), free_udp_port()
    pmu.ignores = lambda command: command == Command.SEND_CFG2
    (path := folder / "stored.c37").write_bytes(Pmu(6).configuration_frame() + pmu.configuration_frame())
    await reader.add("udp", f"udp-listen://127.0.0.1:{port}", 7, configuration_file=path)
    await reader.add("tcp", f"tcp://127.0.0.1:{await pmu.listen()}", 7, configuration_file=path)
    pmu.push(port, configuration=False)
    assert await reader.volts("udp") == await reader.volts("tcp") == {100}


@story
async def udp_data_is_read_from_the_first_configuration_on(reader, folder):
    inlet = await reader.add("a", f"udp-listen://127.0.0.1:{(port := free_udp_port())}", 7)
    pmu = reader.pmu(7)
    pmu.push(port, configuration=False)
    await until(lambda: inlet.received > 3)
    assert not reader.frames["a"]
    pmu.sender(port)(pmu.configuration_frame())
    assert await reader.volts("a") == {100}


@story
async def listeners_refuse_senders_that_are_not_allowed(reader, folder):
    udp, tcp = free_udp_port(), free_port()
    await reader.add("udp", f"udp-listen://127.0.0.1:{udp}", 7, allow=["127.0.0.2"])
    await reader.add("tcp", f"tcp-listen://127.0.0.1:{tcp}", 7, allow=["127.0.0.2"])
    pmu = reader.pmu(7)
    await asyncio.wait_for(await pmu.call(tcp), 10)
    assert (reader.refused("not_allowed"), pmu.commands) == (1, [])
    pmu.push(udp)
    await until(lambda: reader.refused("not_allowed") > 3)
    assert reader.frames == {"udp": [], "tcp": []}
    await pmu.call(tcp, from_host="127.0.0.2")
    assert await reader.volts("tcp") == {100}


@story
async def reverse_tcp_gets_the_usual_handshake_on_a_shared_port(reader, folder):
    url = f"tcp-listen://127.0.0.1:{(port := free_port())}"
    pmus = [reader.pmu(idcode, idcode) for idcode in (1, 2, 3)]
    for pmu in pmus:
        await reader.add(str(pmu.idcode), url, pmu.idcode)
    for pmu in reversed(pmus):
        await pmu.call(port)
    assert [await reader.volts(name) for name in "123"] == [{1}, {2}, {3}]
    assert all(pmu.commands == [Command.DATA_OFF, Command.SEND_CFG2, Command.DATA_ON] for pmu in pmus)


@story
async def a_caller_that_heeds_no_command_is_kept_until_its_configuration_comes(reader, folder):
    inlet = await reader.add("a", f"tcp-listen://127.0.0.1:{(port := free_port())}", 7)
    pmu = reader.pmu(7)
    pmu.ignores, pmu.streams_unasked = lambda command: True, True
    await pmu.call(port)
    await until(lambda: inlet.received > 7 * RATE)
    pmu.write(pmu.configuration_frame())
    assert await reader.volts("a") == {100}
    assert inlet.connections == 1


@story
async def a_second_caller_is_refused_while_the_first_streams_and_replaces_it_once_silent(reader, folder):
    await reader.add("a", f"tcp-listen://127.0.0.1:{(port := free_port())}", 7)
    first, second = reader.pmu(7, 10), reader.pmu(7, 20)
    second.streams_unasked = True
    await first.call(port)
    await reader.volts("a")
    await asyncio.wait_for(await second.call(port), 10)
    assert reader.refused("second_sender") == 1
    assert await reader.volts("a") == {10}
    first.is_stalled = True
    await asyncio.sleep(1.5)
    await second.call(port)
    assert await reader.volts("a") == {20}


@story
async def silent_callers_are_bounded_in_number_and_time(reader, folder):
    await reader.add("a", f"tcp-listen://127.0.0.1:{(port := free_port())}", 7)
    idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(20)]
    await until(lambda: reader.refused("too_many") == 3)
    await until(lambda: reader.refused("unknown_idcode") == 17)
    await reader.pmu(7).call(port)
    assert await reader.volts("a") == {100}
    for _, writer in idle:
        writer.close()


@story
async def a_wrong_idcode_is_named_on_every_transport(reader, folder):
    pmu, udp, tcp = reader.pmu(7), free_udp_port(), free_port()
    called = await reader.add("tcp", f"tcp://127.0.0.1:{await pmu.listen()}", 8)
    pushed = await reader.add("udp-listen", f"udp-listen://127.0.0.1:{udp}", 8)
    calling = await reader.add("tcp-listen", f"tcp-listen://127.0.0.1:{tcp}", 8)
    pmu.push(udp)
    await pmu.call(tcp)
    await until(lambda: "IDCODE 7, not 8" in pushed.status)
    await until(lambda: "check the IDCODE" in calling.status)
    await until(lambda: called.connected and "IDCODE 8" in called.status)
    await until(lambda: not called.connected and "IDCODE is 8" in called.status)
    assert not any(reader.frames.values())


@story
async def an_unanswered_cfg3_request_falls_back_to_cfg2(reader, folder):
    pmu, port = reader.pmu(7), free_port()
    pmu.ignores = lambda command: command == Command.SEND_CFG3
    await reader.add("tcp", f"tcp://127.0.0.1:{await pmu.listen()}", 7, ask_cfg3=True)
    await reader.add("tcp-listen", f"tcp-listen://127.0.0.1:{port}", 7, ask_cfg3=True)
    await pmu.call(port)
    assert await reader.volts("tcp") == await reader.volts("tcp-listen") == {100}
    assert pmu.commands.count(Command.SEND_CFG3) == 2


@story
async def a_silent_connection_is_made_anew_and_asked_for_its_configuration_again(reader, folder):
    pmu = reader.pmu(7)
    await reader.add("a", f"tcp://127.0.0.1:{await pmu.listen()}", 7)
    await reader.volts("a")
    pmu.is_stalled = True
    await until(lambda: pmu.calls == 2)
    pmu.is_stalled = False
    await reader.volts("a")
    assert pmu.commands.count(Command.SEND_CFG2) == 2


@story
async def the_backlog_after_a_stall_arrives_whole_on_the_same_connection(reader, folder):
    pmu = reader.pmu(7)
    inlet = await reader.add("a", f"tcp://127.0.0.1:{await pmu.listen()}", 7)
    await reader.volts("a")
    pmu.is_stalled = True
    await asyncio.sleep(1.5)
    pmu.is_stalled = False
    await reader.volts("a", 2 * RATE)
    slots = [frame.stamp.time_ns(10**6) * RATE // 10**9 for frame in reader.frames["a"]]
    assert slots == list(range(slots[0], slots[-1] + 1))
    assert (inlet.connections, inlet.dropped.total()) == (1, 0)


@story
async def a_cfg3_in_fragments_with_one_crc_is_read(reader, folder):
    large = large_configuration(150)

    async def concentrator(commands, writer):
        writer.write(cfg3_with_one_crc(large))
        await commands.read()

    async with await asyncio.start_server(concentrator, "127.0.0.1", 0) as server:
        inlet = await reader.add(
            "a", f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", 7, ask_cfg3=True
        )
        await until(lambda: inlet.layout)
        await reader.remove("a")
    assert (inlet.layout.configuration, inlet.dropped.total(), inlet.skipped_bytes) == (large, 0, 0)


@story
async def a_flood_of_false_headers_costs_no_frame_that_follows_it(reader, folder):
    pmu = reader.pmu(7)
    inlet = await reader.add("a", f"tcp://127.0.0.1:{await pmu.listen()}", 7)
    await reader.volts("a")
    pmu.write(b"\xaa\x31\xff\xf0" * 2**17)
    await until(lambda: inlet.skipped_bytes == 2**19)
    await reader.volts("a")
    slots = [frame.stamp.time_ns(10**6) * RATE // 10**9 for frame in reader.frames["a"]]
    assert (slots, inlet.connections) == (list(range(slots[0], slots[-1] + 1)), 1)


@story
async def a_new_scale_that_only_the_second_pmu_announces_is_fetched_before_it_is_needed(reader, folder):
    pmu, stat = reader.pmu(7), 0

    def scale_second(scale):
        second = PmuConfiguration("B", 8, Format.POLAR, (PhasorChannel("V", scale=scale),))
        pmu.configuration = Configuration((pmu.configuration.pmus[0], second), RATE)

    def data_frame(slot):
        blocks = tuple(PmuData(each, (100,), 60.0, 0.0) for each in (0, stat))
        return encode(DataFrame(7, Stamp.at(slot * 10**9 // RATE), blocks, pmu.configuration))

    scale_second(1.0)
    pmu.data_frame = data_frame
    await reader.add("a", f"tcp://127.0.0.1:{await pmu.listen()}", 7)
    await reader.volts("a")
    stat = 0x400
    await reader.volts("a", 2 * RATE)
    stat = 0
    scale_second(2.0)
    await reader.volts("a")
    assert {frame.pmus[1].phasors for frame in reader.frames["a"]} == {(100,)}


@story
async def the_backup_takes_over_when_the_first_address_fails(reader, folder):
    first, backup = reader.pmu(7, 10), reader.pmu(7, 20)
    url, backup_url = (
        f"tcp://127.0.0.1:{await first.listen()}",
        f"udp://127.0.0.1:{await backup.listen_udp()}",
    )
    inlet = await reader.add("a", url, 7, backup_url=backup_url)
    assert await reader.volts("a") == {10}
    assert not backup.commands
    first.close()
    await until(lambda: inlet.connections == 2)
    assert await reader.volts("a") == {20}


@story
async def a_port_in_use_is_reported_and_taken_when_it_is_free(reader, folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        inlet = await reader.add("a", f"tcp-listen://127.0.0.1:{port}", 7)
        await until(lambda: "already in use" in inlet.status)
    await until(lambda: "nothing comes" in inlet.status)
    await reader.pmu(7).call(port)
    assert await reader.volts("a") == {100}


@story
async def tls_with_client_certificates_works_in_both_directions(reader, folder):
    authority, port = Authority(folder), free_port()
    called = await reader.pmu(1, 10).listen(ssl=authority.context(True))
    await reader.add("a", f"tcp://127.0.0.1:{called}", 1, tls=authority.settings)
    inlet = await reader.add("b", f"tcp-listen://127.0.0.1:{port}", 2, tls=authority.settings)
    call = await reader.pmu(2, 20).call(port, ssl=authority.context(False))
    assert [await reader.volts(name) for name in "ab"] == [{10}, {20}]
    call.cancel()
    await until(lambda: "closed" in inlet.status)


@story
async def tls_refuses_a_foreign_authority_a_wrong_name_and_a_caller_without_a_certificate(reader, folder):
    ours, theirs, port, pmu = Authority(folder), Authority(folder, "theirs"), free_port(), reader.pmu(7)
    foreign, misnamed = (
        await pmu.listen(ssl=theirs.context(True)),
        await pmu.listen(ssl=ours.context(True, "pmu.test")),
    )
    a = await reader.add("a", f"tcp://127.0.0.1:{foreign}", 7, tls=ours.settings)
    b = await reader.add("b", f"tcp://127.0.0.1:{misnamed}", 7, tls=ours.settings)
    c = await reader.add("c", f"tcp-listen://127.0.0.1:{port}", 7, tls=ours.settings)
    await asyncio.wait_for(await pmu.call(port, ssl=ours.context(False, name=None)), 10)
    await until(lambda: "certificate is refused" in a.status and "mismatch" in b.status and "TLS" in c.status)
    assert not pmu.commands
    await reader.add("d", f"tcp://127.0.0.1:{misnamed}", 7, tls={**ours.settings, "server_name": "pmu.test"})
    assert await reader.volts("d") == {100}


@pytest.mark.parametrize("name", STORIES)
def test_that(name, outcomes):
    if outcomes[name]:
        raise outcomes[name]


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"url": "127.0.0.1:4712"}, "tcp://HOST:PORT"),
        ({"url": "tcp://::1:4712"}, "brackets"),
        ({"url": "tcp://127.0.0.1:70000"}, "1 to 65535"),
        ({"url": "tcp://user:secret@127.0.0.1"}, "no user"),
        ({"url": "rediz://:secret@127.0.0.1"}, "write it as"),
        ({"url": "udp://127.0.0.1", "tls": {}}, "needs a tcp"),
        ({"url": "tcp-listen://127.0.0.1", "tls": {}}, "tls.certificate"),
        ({"url": "tcp://127.0.0.1", "allow": ["127.0.0.1"]}, "go with"),
        ({"url": "tcp-listen://127.0.0.1", "allow": ["north"]}, "list addresses"),
        ({"url": "tcp://127.0.0.1", "data_url": "udp://127.0.0.1"}, "udp-listen://"),
        ({"url": "udp-listen://127.0.0.1", "backup_url": "tcp://127.0.0.1"}, "go with"),
    ],
)
def test_a_wrong_source_is_refused_with_advice_and_without_its_password(keys, advice):
    with pytest.raises(ValidationError) as refusal:
        SourceSettings(name="a", idcode=7, **keys)
    message = refusal.value.errors()[0]["msg"]
    assert advice in message
    assert "secret" not in message


def test_all_faults_among_the_sources_and_their_files_are_reported_at_once(tmp_path):
    (stored := tmp_path / "stored.c37").write_bytes(Pmu(6).configuration_frame())
    tables = [
        {"url": "udp-listen://127.0.0.1", "allow": ["127.0.0.0/8"]},
        {"url": "udp-listen://127.0.0.1:4713", "allow": ["127.0.0.2"]},
        {"url": "tcp://127.0.0.1", "configuration_file": stored},
        {"url": "tcp://127.0.0.1", "tls": {"ca": tmp_path / "absent.pem"}},
        {"url": "tcp://127.0.0.1", "tls": {"certificate": os.devnull}},
    ]
    with pytest.raises(InputError) as refusal:
        check_sources([SourceSettings(name=f"s{n}", idcode=7, **table) for n, table in enumerate(tables)])
    for words in ("s0 and s1", "it has those of 6", "absent.pem: No such file", "PEM pair"):
        assert words in str(refusal.value)
