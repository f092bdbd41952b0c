"""An emulated instrument behind USBTMC, VXI-11 or HiSLIP, for the real pyvisa-py to talk to.

USB is a PyUSB backend that holds one made-up device. The other two are servers on loopback, whose port is in
the address so that no port mapper is asked. All of them wait by the tests' clock.
"""

import errno
import socket
import struct
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from unittest import mock

import usb.backend
import usb.core

from instruments.emulators import Fault, Transport
from instruments.emulators.prologix import BusInstrument

_POLL_S = 0.01


class Device:
    """The instrument's end of a link of messages. A reply waits until it is read, or until a device clear."""

    def __init__(self, emulator, clock):
        self.emulator, self.clock, self.clears = emulator, clock, 0
        self._bus = BusInstrument(emulator.session(Transport.PROLOGIX))
        self._output, self._ready_s = b"", 0.0

    def write(self, data):
        with self.emulator.clock.lock:
            self._bus.listen(data.removesuffix(b"\n"))

    def clear(self):
        with self.emulator.clock.lock:
            self._bus.clear()
        self._output, self._ready_s, self.clears = b"", 0.0, self.clears + 1

    def take(self, most):
        """The next piece of a reply and whether it is the last, or None if there is none yet."""
        with self.emulator.clock.lock:
            if not self._output and (reply := self._bus.talk()):
                fault = self.emulator.fault_for(reply)
                kind = fault and fault.fault
                if kind is Fault.DROP:
                    raise ConnectionAbortedError
                self._output = reply.data[: len(reply.data) // 2] if kind is Fault.TRUNCATE else reply.data
                self._ready_s = self.clock.now_s + (fault.delay_s if kind is Fault.LATE else 0)
        if not self._output or self.clock.now_s < self._ready_s:
            return None
        piece, self._output = self._output[:most], self._output[most:]
        return piece, not self._output

    def read(self, most, timeout_s):
        deadline_s = self.clock.now_s + timeout_s
        while not (taken := self.take(most)) and self.clock.now_s < deadline_s:
            self.clock.sleep(_POLL_S)
        return taken


class _Descriptor(SimpleNamespace):
    def __getattr__(self, name):
        return 0


class UsbBackend(usb.backend.IBackend):
    """One USBTMC device. A dropped reply unplugs it until it is opened again."""

    def __init__(self, device):
        self.device, self.stalls_clear = device, False
        self._request, self._plugged, self._halted, self._clear_steps = None, True, False, []

    def enumerate_devices(self):
        return ["the device"]

    def get_device_descriptor(self, device):
        return _Descriptor(idVendor=0x14EB, idProduct=0x91, iSerialNumber=1, bNumConfigurations=1)

    def get_configuration_descriptor(self, device, configuration):
        return _Descriptor(bNumInterfaces=1, bConfigurationValue=1)

    def get_interface_descriptor(self, device, interface, alternate, configuration):
        if interface or alternate:
            raise IndexError
        return _Descriptor(bNumEndpoints=2, bInterfaceClass=0xFE, bInterfaceSubClass=3)

    def get_endpoint_descriptor(self, device, endpoint, *where):
        return _Descriptor(bEndpointAddress=(0x01, 0x82)[endpoint], bmAttributes=2, wMaxPacketSize=64)

    def open_device(self, device):
        self._plugged, self._message = True, b""
        return "a handle"

    def get_configuration(self, handle):
        return 1

    def close_device(self, *arguments):
        pass

    claim_interface = release_interface = close_device

    def clear_halt(self, handle, endpoint):
        self._halted &= endpoint != 0x01

    def ctrl_transfer(self, handle, kind, request, value, index, buffer, timeout_ms):
        self._require_plugged()
        match kind, request:
            case 0x80, 6:  # a string: the languages, or the serial number
                reply = b"\x04\x03" + ("1".encode("utf-16-le") if value & 0xFF else b"\x09\x04")
            case 0xA1, 7:  # the capabilities
                reply = b"\x01" + bytes(23)
            case 0xA2, 3:  # abort a read. The reply stays in the instrument.
                reply, self._request = b"\x81\x00", None
            case 0xA1, 5 if not self.stalls_clear:
                self.device.clear()
                reply, self._request, self._halted = b"\x01", None, True
                self._clear_steps = [b"\x02\x01", b"\x02\x00", b"\x01\x00"]  # data to take; busy; done
            case 0xA1, 6:
                reply = self._clear_steps[0] if len(self._clear_steps) == 3 else self._clear_steps.pop(0)
            case _:
                raise usb.core.USBError("Pipe error", errno=errno.EPIPE)
        memoryview(buffer)[: len(reply)] = reply
        return len(reply)

    def bulk_write(self, handle, endpoint, interface, data, timeout_ms):
        self._require_plugged()
        if self._halted or self._clear_steps:
            raise usb.core.USBError("Pipe error", errno=errno.EPIPE)
        kind, tag, size, is_last = struct.unpack_from("<BBxxIB", data)
        if kind == 2:
            self._request = tag, size
        else:
            self._message += data.tobytes()[12 : 12 + size]
            if is_last:
                self.device.write(self._message)
                self._message = b""
        return len(data)

    def bulk_read(self, handle, endpoint, interface, buffer, timeout_ms):
        self._require_plugged()
        if self._clear_steps:
            self._clear_steps.pop(0)
            return 0
        tag, size = self._request
        try:
            taken = self.device.read(size, timeout_ms / 1e3)
        except ConnectionAbortedError:
            self._plugged = False
            self._require_plugged()
        if not taken:
            raise usb.core.USBTimeoutError("Operation timed out", errno=errno.ETIMEDOUT)
        reply = struct.pack("<BBBxIBxxx", 2, tag, tag ^ 0xFF, len(taken[0]), taken[1]) + taken[0]
        memoryview(buffer)[: len(reply)] = reply
        return len(reply)

    def _require_plugged(self):
        if not self._plugged:
            raise usb.core.USBError("No such device", errno=errno.ENODEV)


@contextmanager
def usb_backend(backend):
    """Make this the only backend that PyUSB can find. With None, it finds none."""
    with (
        mock.patch("usb.backend.libusb1.get_backend", return_value=backend),
        mock.patch("usb.backend.libusb0.get_backend", return_value=None),
        mock.patch("usb.backend.openusb.get_backend", return_value=None),
        mock.patch.dict("sys.modules", libusb_package=None),
    ):
        yield


USB_ADDRESS = "USB::0x14EB::0x0091::1::INSTR"


@contextmanager
def over_usb(device):
    with usb_backend(UsbBackend(device)):
        yield USB_ADDRESS


@contextmanager
def _listening(device, converse):
    """Serve each client on a thread of its own, and give the port."""
    clock, threads, (wake, waker) = device.clock, [], socket.socketpair()

    def spawn(work):
        threads.append(clock.thread(target=work, daemon=True))
        threads[-1].start()

    def serve(client):
        def receive(count, timeout_s=None):
            data = b""
            while len(data) < count:
                if not (ready := clock.select([client, wake], [], [], None if data else timeout_s)[0]):
                    return None
                if wake in ready or not (more := client.recv(count - len(data))):
                    raise ConnectionAbortedError
                data += more
            return data

        with client, suppress(ConnectionError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            converse(device, receive, client.sendall)

    def accept():
        while wake not in clock.select([listener, wake], [], [], None)[0]:
            spawn(lambda client=listener.accept()[0]: serve(client))  # noqa: B008

    with socket.create_server(("127.0.0.1", 0)) as listener, wake:
        spawn(accept)
        try:
            yield listener.getsockname()[1]
        finally:
            waker.close()
            for thread in threads:
                thread.join()


def _vxi11(device, receive, send):
    """The core channel: remote procedure calls, with no authentication, each in one record."""
    while True:
        call = receive(int.from_bytes(receive(4), "big") & 0x7FFF_FFFF)
        procedure, arguments, results, data = int.from_bytes(call[20:24], "big"), call[40:], [0], b""
        if procedure == 10:  # create_link
            results = [0, 1, 0, 4096]
        elif procedure == 11:  # device_write
            results = [0, size := int.from_bytes(arguments[16:20], "big")]
            device.write(arguments[20 : 20 + size])
        elif procedure == 12:  # device_read
            size, timeout_ms = struct.unpack_from(">4xII", arguments)
            deadline_s = device.clock.now_s + timeout_ms / 1e3
            while not (taken := device.take(size)) and device.clock.now_s < deadline_s:
                assert receive(1, _POLL_S) is None  # this notices a client that has gone
            data, is_last = taken or (b"", False)
            results = [0 if taken else 15, 4 if is_last else 1, len(data)]
        elif procedure == 15:
            device.clear()
        reply = call[:4] + struct.pack(f">{5 + len(results)}I", 1, 0, 0, 0, 0, *results)
        reply += data + bytes(-len(data) % 4)
        send(struct.pack(">I", 0x8000_0000 | len(reply)) + reply)


@contextmanager
def over_vxi11(device):
    with _listening(device, _vxi11) as port:
        yield f"TCPIP::127.0.0.1,{port}::INSTR"


def _hislip(device, receive, send):
    """Either of the two channels. Replies are sent unasked, and bear the number of the latest message."""

    def say(kind, parameter=0, payload=b""):
        send(struct.pack(">2sBBIQ", b"HS", kind, 0, parameter, len(payload)) + payload)

    asked = None
    while True:
        if header := receive(16, None if asked is None else _POLL_S):
            kind, parameter, size = struct.unpack(">2xBxIQ", header)
            payload = receive(size)
            if kind == 7:  # DataEnd
                device.write(payload)
                asked = parameter if b"?" in payload else None
            else:
                if kind == 19:  # AsyncDeviceClear
                    device.clear()
                answers = {0: (1, 0x0100_0001), 17: (18,), 15: (16, 0, payload), 19: (23,), 8: (9,)}
                say(*answers[kind])
        if asked is not None and (taken := device.take(2**30)):
            say(7, asked, taken[0])
            asked = None


@contextmanager
def over_hislip(device):
    with _listening(device, _hislip) as port:
        yield f"TCPIP::127.0.0.1::hislip0,{port}::INSTR"
