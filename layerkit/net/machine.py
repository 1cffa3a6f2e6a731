"""Names that tell whether another process runs on this machine."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import socket
import sys
from pathlib import Path
from typing import Any, NamedTuple

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Machine(NamedTuple):
    #: The kernel, whose locks this process sees, and its loopback interface. Containers share the
    #: first and not the second. Where there is no /proc, both are the host's name.
    kernel: str
    network: str
    #: Where there is no /proc: a name that outlasts a change of the host's name, or else "".
    identity: str | None = None

    def shares(self, part: str, fields: dict[str, Any], *, is_private: bool) -> bool:
        """Whether the node that wrote these fields has the same `kernel`, or `network`."""
        if self.identity is not None:
            if self.identity and fields.get("identity"):
                return bool(fields["identity"] == self.identity)
            # Only this machine writes to a private folder, whatever it was called at the time.
            if is_private and fields["kernel"] == fields["network"]:
                return True
        return bool(fields[part] == getattr(self, part))


@functools.cache
def this_machine() -> Machine:
    try:
        kernel = _BOOT_ID.read_text().strip()
        return Machine(kernel, f"{kernel} {os.readlink('/proc/self/ns/net')}")
    except OSError:
        name, identity = socket.gethostname(), _identity()
        return Machine(name, name, identity and hashlib.sha256(identity.encode()).hexdigest()[:32])


def _identity() -> str:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        if sys.platform == "win32":
            import winreg

            path = r"SOFTWARE\Microsoft\Cryptography"
            access = winreg.KEY_READ | winreg.KEY_WOW64_64KEY
            with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, path, access=access) as key:
                return str(winreg.QueryValueEx(key, "MachineGuid")[0])
        elif sys.platform == "darwin":
            import ctypes

            text, size = ctypes.create_string_buffer(64), ctypes.c_size_t(64)
            ask, nothing = ctypes.CDLL(None).sysctlbyname, ctypes.c_size_t(0)
            if ask(b"kern.bootsessionuuid", text, ctypes.byref(size), None, nothing) == 0:
                return text.value.decode()
        else:
            return (_BOOT_ID if _BOOT_ID.exists() else Path("/etc/hostid")).read_text().strip()
    return ""
