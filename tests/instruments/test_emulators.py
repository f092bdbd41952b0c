"""The emulators against the manuals' facts and against pymeasure, with none of our drivers."""

import struct
import sys

import numpy as np
import pytest
import pyvisa
import sr620py
from hypothesis import given
from hypothesis import strategies as st
from pymeasure.instruments.agilent import Agilent33500
from pymeasure.instruments.pendulum import CNT91

from instruments import InstrumentError
from instruments.emulators import (
    COUNTER_EMULATORS,
    GENERATOR_EMULATORS,
    Clock,
    CounterQuirks,
    Pace,
    Transport,
    serve,
)

EXACT = CounterQuirks(noise_s=0)
CLIENT = {"visa_library": "@py", "read_termination": "\n", "timeout": 10_000}


@pytest.fixture
def counter(ramp, talk):
    def build(model, *, quirks=EXACT, rate_hz=8000, pace=Pace.ON_DEMAND, **options):
        source = ramp(rate_hz)
        emulator = COUNTER_EMULATORS[model](Clock(pace), source, quirks=quirks, **options)
        return talk(emulator), emulator, source

    return build


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pymeasure_reads_frequencies_from_the_cnt91(ramp, stack):
    emulator = COUNTER_EMULATORS["cnt91"](Clock(), ramp(8000))
    client = CNT91(stack.enter_context(serve(emulator, transport=Transport.SOCKET)).resource, **CLIENT)
    stack.callback(client.adapter.close)
    assert client.id.startswith("PENDULUM, CNT-91, SIMULATED")
    client.interpolator_autocalibrated = False
    client.external_arming_start_slope = "NEG"
    for count in (25, 10_000):
        client.buffer_frequency_time_series("A", 25, gate_time=0.01)
        # 50 ps in 10 ms is 4e-5 Hz; allow five sigma.
        assert client.read_buffer(count) == pytest.approx([8000] * 25, abs=2e-4)
    assert (client.gate_time, client.format, client.continuous, client.batch_size) == (
        0.01,
        "ASCII",
        False,
        10_000,
    )
    assert (client.interpolator_autocalibrated, client.external_arming_start_slope) == (False, "NEG")
    assert client.check_errors() == []


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pymeasure_drives_the_33500(stack):
    emulator = GENERATOR_EMULATORS["33500b"](Clock())
    client = Agilent33500(stack.enter_context(serve(emulator)).resource, **CLIENT)
    stack.callback(client.adapter.close)
    client.reset()
    for channel in (client, client.ch_2):
        channel.shape, channel.frequency, channel.output_load = "SQU", 2500, "INF"
        channel.voltage_high, channel.voltage_low, channel.output = 3, 1, True
        assert (channel.shape, channel.frequency, channel.output) == ("SQU", 2500, True)
        assert (channel.amplitude, channel.offset) == (2, 2)
    client.ch_2.phase = 90
    client.phase_sync()
    assert client.check_errors() == []
    assert emulator.edges(1, 1, 10**9).tolist() == [400_000_000, 800_000_000]
    assert emulator.edges(2, 1, 10**9).tolist() == [300_000_000, 700_000_000]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_sr620py_reads_intervals_and_frequencies(ramp, stack, host_clock, monkeypatch):
    monkeypatch.setattr("sr620py.sr620.time", host_clock)  # it sleeps for a second after each set-up
    source = ramp(10)
    server = stack.enter_context(serve(COUNTER_EMULATORS["sr620"](Clock(), source, quirks=EXACT)))
    client = sr620py.SR620(server.resource.removeprefix("ASRL").removesuffix("::INSTR"))
    stack.callback(client.close_connection)
    assert (client.mode, client.source, client.armm, client.size) == ("time", "A", "+time", 10)
    client.set_custom_configuration(size=5, clock="ext", jitter="ALL")
    assert (client.size, client.clock, client.jttr, client.clockfr) == (5, "ext", "ALL", "10mhz")
    assert source.edges_of(client.measure("mean")) == 3 and source.edges_of(client.measure("max")) == 10
    assert client.measure("jitter") == pytest.approx(20e-9 / 2**0.5)  # each reading is 20 ns above the last
    client.set_custom_configuration(mode="freq", arming="1s", size=1)
    assert (client.mode, client.armm) == ("freq", "1s")
    assert client.measure(progress=False) == pytest.approx(10, rel=1e-11)


@pytest.mark.parametrize(
    ("model", "messages"),
    [
        (
            "53230a",
            ["STAT:OPER:ENAB 4096", "*SRE 128", "TRIG:SLOP POS", "INP1:PROB 1", "CONF:TINT (@2),(@1)"],
        ),
        ("53132a", [":STAT:PRESet", ":STAT:OPER:PTR 0; NTR 16", ":STAT:OPER:ENAB 16", "CONF:TINT (@1-2)"]),
        ("cnt91", ["CALC:AVER:STAT 0", "CONFIGURE:TINTERVAL (@2),(@1)", "INPUT1:IMPedance MAX"]),
        ("sr620", ["TENA 4", "*SRE 8", "MODE 3", "ARMM 5", "TCPL 1, 0"]),
    ],
)
def test_what_working_clients_send_is_accepted(counter, model, messages):
    assert int(counter(model)[0]("*CLS", *messages, "*ESR?")) == 0


@pytest.mark.parametrize(
    ("model", "message", "expected_s"),
    [
        ("cnt91", ":SENS:FUNC 'TINT 1,2'", 0.025),
        ("cnt91", ":SENS:FUNC 'TINT 2,1'", 0.075),
        ("cnt91", ":CONF:TINT (@2),(@1)", 0.075),
        ("53230a", "CONF:TINT (@2),(@1)", 0.075),
        ("53132a", "CONF:TINT (@1-2)", 0.025),
    ],
)
def test_an_interval_runs_between_the_inputs_that_were_named(counter, model, message, expected_s):
    send, _, source = counter(model, rate_hz=10)
    source.slope_ps = 0
    assert list(map(float, send(message, "READ?", "READ?").split())) == pytest.approx([expected_s] * 2)
    assert float(send("CONF:TINT (@1),(@2)", "READ?")) == pytest.approx(0.025)


def test_cnt91_statistics(counter):
    send, _, _ = counter("cnt91")
    send("FUNC 'TINT 1,2'", "CALCulate:AVERage:COUNt 5", "CALCulate:AVERage:STAT 1", "INIT", "*OPC?")
    *figures, last = send("CALCulate:AVERage:ALL?").split(b",")
    expected_ns = [31_253, 2.5**0.5, 31_251, 31_255]  # five readings, 1 ns apart
    assert [float(figure) * 1e9 for figure in figures] == pytest.approx(expected_ns) and last == b"\n"


def test_the_status_byte_tells_a_polling_client_when_a_reading_is_ready(counter):
    send, emulator, _ = counter("53132a", rate_hz=10)
    send("STAT:OPER:PTR 0;NTR 16;ENAB 16", "*SRE 128", "CONF:TINT", "INIT")
    assert send("*STB?") == b"+0\n"
    emulator.clock.advance(0.2)
    assert send("*STB?;:STAT:OPER?;*STB?") == b"+192;+16;+0\n"


@pytest.mark.parametrize("model", ["53132a", "53230a"])
def test_the_reference_is_checked_only_once_it_has_been_selected(counter, model):
    send = counter(model)[0]
    assert send("ROSC:EXT:CHEC ONCE", "SYST:ERR?").startswith(b"-221")
    assert send("ROSC:SOUR EXT", "ROSC:EXT:CHEC ONCE", "SYST:ERR?").startswith(b"+0")


def test_scpi_forms_paths_and_errors(talk):
    send = talk(GENERATOR_EMULATORS["33500b"](Clock()))
    assert send("source2:pm:internal:frequency 2 kHz;FUNC SINusoid;FREQ?;:FREQ?") == (
        b"+2.000000000000000E+03;+1.000000000000000E+03\n"
    )
    for message, code in [
        ("FREQU 1", -113), ("SOUR3:FREQ 1", -113), ("PM:DEV 1;FREQ 1", -113), ("FREQ", -109),
        ("FREQ 1,2", -108), ("FREQ 1x", -104), ("FUNC SQUA", -224), ("*RST 1", -108), ("FREQ 1E9", -222),
    ]:  # fmt: skip
        assert send(message, "SYST:ERR?").startswith(b"%d," % code), message
    assert float(send("FREQ?")) == 30e6  # clipped and applied
    errors = send(*["BAD"] * 25, "*RST", *["SYST:ERR?"] * 21).splitlines()
    assert errors[18:] == [b'-113,"Undefined header"', b'-350,"Error queue overflow"', b'+0,"No error"']
    assert send("PM:STAT ON", "APPL:SQU 1000,1,0", "PM:STAT?;:OUTP?") == b"0;1\n"
    assert send("PHAS 30", "PHAS:REF", "PHAS?") == b"+0.000000000000000E+00\n"


def test_siglent_drops_parameters_in_silence(talk):
    send = talk(GENERATOR_EMULATORS["sdg"](Clock()))
    assert send("C1:MDWV FM,DEVI,7", "C1:BSWV NONSENSE,1", "C1:MDWV?", "SYST:ERR?") == (
        b'C1:MDWV STATE,OFF\n0,"No error"\n'
    )
    assert send("C1:MDWV STATE,ON", "C1:MDWV FM", "C1:MoDulateWaVe?").startswith(
        b"C1:MDWV STATE,ON,FM,MDSP,SINE,SRC,INT,FRQ,100HZ,DEVI,100HZ,CARR,WVTP,SINE,FRQ,1000HZ,"
    )
    assert send("MODE INDEPENDENT", "C1:BSWV PHSE,90", "C1:BSWV?").endswith(b"PHSE,0\n")


def test_53230a_reply_formats(counter):
    send, _, source = counter("53230a")
    source.base_ps, source.slope_ps = 5_105_200, 0
    text, double = b"+5.10520000000000E-006", struct.pack(">d", 5_105_200 * 1e-12)
    assert send("R?", "SYST:ERR?") == b'-230,"Data corrupt or stale"\n'
    assert send("CONF:TINT (@1),(@2)", "SAMP:COUN 2;COUN?", "READ?") == b"+2\n%s,%s\n" % (text, text)
    assert send("R? 1") == b"#222%s\n" % text and send("DATA:REM? 1") == text + b"\n"
    assert send("FORM REAL,64", "READ?") == b"#0" + double * 2 + b"\n"
    assert send("DATA:POIN?", "DATA:REM? 3", "SYST:ERR?") == b'+2\n-222,"Data out of range"\n'
    assert send("INIT", "R?", "DATA:REM? 2,WAIT") == b"#10\n#216" + double * 2 + b"\n"
    source.stop_present = False
    assert send("SYST:TIM 0.5", "INIT", "R? 1") == b"#18" + bytes.fromhex("47D2A37DCED46143") + b"\n"
    assert send("*RST", "SYST:TIM?;:STAT:QUES?") == b"+5.00000000000000E-001;+4\n"


def test_53230a_overflows_in_silence_at_a_million(counter):
    send, emulator, source = counter("53230a")
    source.slope_ps = 10
    send("CONF:TINT (@1),(@2)", "SAMP:COUN 1E6;:TRIG:COUN 2", "INIT")
    emulator.clock.advance(1_000_005.9 / 8000)
    assert source.edges_of(float(send("DATA:REM? 1"))) == 6
    assert send("SYST:ERR?;:STAT:QUES?;QUES?") == b'+0,"No error";+16384;+0\n'


def test_a_negative_interval_is_a_switch(counter):
    for range_s, expected_s in ((0, 125e-6 - 5e-10), (1e-9, -5e-10)):
        send, _, source = counter("53230a", quirks=CounterQuirks(noise_s=0, negative_range_s=range_s))
        source.base_ps, source.slope_ps = -500, 0
        assert float(send("MEAS:TINT? (@1),(@2)")) == pytest.approx(expected_s, abs=1e-15)


def test_a_script_that_only_polls_gets_readings_from_an_eager_clock(counter, stack, host_clock):
    _, emulator, source = counter("53230a", pace=Pace.EAGER)
    client = pyvisa.ResourceManager("@py").open_resource(stack.enter_context(serve(emulator)).resource)
    stack.callback(client.close)
    client.read_termination = "\n"  # and writes end in CR LF, as pyvisa has it by default
    client.write("CONF:TINT (@1),(@2);:SAMP:COUN 100;:FORM REAL,64;:INIT")
    readings = []
    while len(readings) < 100:
        host_clock.sleep(0.003)
        readings += client.query_binary_values("R?", datatype="d", is_big_endian=True)
    assert len(source.slips(np.array(readings))) == 1


def test_53132a_repeats_results_and_blocks(counter):
    send, _, source = counter("53132a", rate_hz=10)
    assert send("*IDN?;*OPC?", "SYST:ERR?").splitlines()[1].startswith(b"-440")
    assert send("FETC?;:SYST:ERR?") == b'+9.91E+37;-230,"Data corrupt or stale"\n'
    assert send("FUNC 'TINT 1,2'", "INP1:LEV 1", "SYST:ERR?").startswith(b"-113")  # it is under EVEN
    assert send("READ?") == send("FETC?") == send("DATA?") == b"+2.50000200E-02\n"
    source.stop_present = False
    assert send("READ?", "*RST", "*IDN?") == b""


def test_sr620_dialect(counter):
    send, emulator, _ = counter("sr620", rate_hz=10)
    assert send("*ESR?;*ESR?") == b"128;0\r\n"
    assert send("LEVL1,1.2;LEVL?1;\rSIZE 3;*ESR?;FOOO;*ESR?") == b"1.20\r\n16;32\r\n"
    assert send("ENDT 10", "CLCK 1;SIZE 2;STRT;*WAI;XAVG?") == b"2.5000030000000E-02\n"
    assert send("XAVG?;" * 14, "*ESR?") == b"4\n"
    send("BDMP 2")
    assert struct.unpack("<q", emulator.talk())[0] * 1.05963812934e-14 == pytest.approx(0.02500006, abs=1e-13)
    assert send("*ESR?") and emulator.talk() == b""  # any command ends the dump


@pytest.mark.parametrize("wraps", [True, False])
def test_cnt91_formats_and_reading_past_the_end(counter, wraps):
    send, _, source = counter("cnt91", quirks=CounterQuirks(noise_s=0, wraps_past_end=wraps))
    assert send("FETC?", "SYST:ERR?") == b'\n-230,"Data corrupt or stale"\n'
    send(":CONF:ARR:TINT (4),(@1),(@2)", ":FORM:TINF ON", ":INIT")
    packed = send("FORM PACK", "FETC:ARR? 2")
    first_s, first_ps, _, second_ps = struct.unpack(">dqdq", packed[4:-1])
    assert (packed[:4], source.edges_of(first_s), second_ps - first_ps) == (b"#232", 1, 125_000_000)
    real = send("FORM REAL", "FETC:ARR? 1")
    assert (real[:3], real[11:15], len(real)) == (b"#18", b",#18", 24)
    past = send("FORM ASC;:FORM:TINF OFF", "FETC:ARR? 2;:SYST:ERR?")
    assert past == (
        b'+3.1254000000000E-05,+3.1251000000000E-05;0,"No error"\n'
        if wraps
        else b'-224,"Illegal parameter value"\n'
    )


def test_ticc_lines_and_menu(counter):
    send, emulator, _ = counter("ticc", rate_hz=1, wrap=2)
    assert send().endswith(b"# timestamp (seconds with 11 decimal places)\r\n")
    emulator.clock.advance(3.5)
    # The first two edges of each input are dropped, and the stop signal has one at 0.25 s.
    assert send() == b"02.25000004000 chB\r\n03.00000000000 chA\r\n03.25000006000 chB\r\n"
    send, emulator, _ = counter("ticc", rate_hz=1, boot_s=7)
    assert b"Menu" in send("*IDN?")
    emulator.clock.advance(20)
    assert send() == b""


WORDS = st.sampled_from([
    "*RST", "*IDN?", "INIT", "READ?", "R?", "FETC:ARR?", "FETC?", "DATA:REM?", "CONF:TINT", "CONF:ARR:FREQ",
    "FORM", "SAMP:COUN", "FREQ", "PM:STAT", "FM:STAT", "PM:INT:FREQ", "PHAS", "OUTP", "VOLT:HIGH", "APPL:SQU",
    "*DDT", "C1:BSWV", "C1:MDWV", "C2:OUTP", "LEVL", "SIZE", "MEAS?", "ENDT", "BDMP", "*ESR?", "?", ":", "é",
    "CALC:AVER:STAT", "CALC:AVER:ALL?", "STAT:OPER:ENAB", "*STB?", "FUNC", "STUP?", "TENA", "MODE",
])  # fmt: skip
VALUES = st.sampled_from(
    ["", "1", "0", "-3", "1E999", "NAN", "MIN", "INF", "ON", "FRQ", "PM", "STATE", "(", '"', ";"]
)


@pytest.mark.parametrize("model", ["53230a", "53132a", "sr620", "cnt91", "cnt90", "33500b", "sdg"])
def test_no_message_brings_an_emulator_down(counter, talk, model):
    @given(st.lists(st.tuples(WORDS, st.lists(VALUES, max_size=3)), max_size=25))
    def check(commands):
        emulator = counter(model)[1] if model in COUNTER_EMULATORS else GENERATOR_EMULATORS[model](Clock())
        send = talk(emulator)
        for word, values in commands:
            send(f"{word} {','.join(values)}")
        assert b"SIMULATED" in talk(emulator)("*IDN?")

    check()


def test_serving_refuses_what_cannot_work(counter):
    emulator = counter("ticc")[1]
    with pytest.raises(InstrumentError, match="no prologix port: use serial or socket"):
        serve(emulator, transport=Transport.PROLOGIX)
    with (
        serve(emulator, transport=Transport.SOCKET) as server,
        pytest.raises(InstrumentError, match="choose another"),
    ):
        assert server.resource.startswith("TCPIP::127.0.0.1::")
        serve(emulator, transport=Transport.SOCKET, port=int(server.resource.split("::")[2]))
