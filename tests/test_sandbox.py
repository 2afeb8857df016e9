"""Tracing leaves the world as it was, and says where it stops."""

import builtins
import csv
import logging
import os
import random
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import idioms
import matplotlib.pyplot as plt
import numpy as np
import pytest
from idioms import Plant

from gym_newton_refine.sandbox.contents import access_to
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.sandbox.mirror import Mirror
from gym_newton_refine.tracing import tracer
from gym_newton_refine.tracing.tracer import trace_task

STEPS_TAKEN, NOTES = 0, []


def line_of(text):
    lines = Path(__file__).read_text().splitlines()
    return f"test_sandbox.py:{next(i for i, line in enumerate(lines, 1) if line.strip() == text)}"


class Untidy(idioms.Noisy):
    made = 0

    def prepare(self):
        np.random.seed(1)
        random.seed(1)
        type(self).made += 1

    def move(self, a):
        global STEPS_TAKEN
        STEPS_TAKEN += 1
        NOTES.append(a)
        return super().move(a)


def test_the_environment_its_streams_and_its_module_are_left_as_they_were():
    env, twin = Untidy(), Untidy()
    env.reset(seed=3), twin.reset(seed=3)
    before = np.random.get_state()[1].copy(), np.random.get_state()[2], random.getstate()
    made, names = Untidy.made, dict(vars(idioms))
    trace_task(env)
    assert (np.random.get_state()[1] == before[0]).all() and np.random.get_state()[2] == before[1]
    assert random.getstate() == before[2] and (STEPS_TAKEN, NOTES, Untidy.made) == (0, [], made)
    assert vars(idioms) == names and vars(env).keys() == vars(twin).keys()
    assert (env.x == twin.x).all() and env.np_random.random() == twin.np_random.random()


def test_another_thread_runs_the_same_code_undisturbed(tmp_path):
    def flight():
        env = idioms.MathAndCasts()
        env.reset(seed=0)
        (tmp_path / "log").write_text("still allowed")
        return [env.step(np.array([0.3, -0.2]))[1] for _ in range(20)], np.random.random()

    np.random.seed(0)
    flights, is_over = [], threading.Event()

    def fly():
        while not is_over.is_set():
            flights.append(flight())

    (thread := threading.Thread(target=fly)).start()
    trace_task(idioms.MathAndCasts()), trace_task(idioms.Noisy())
    is_over.set(), thread.join()
    np.random.seed(0)
    assert len(flights) > 3 and flights == [flight() for _ in flights]


class Chatty(Plant):
    render_mode = "human"

    def __init__(self, folder):
        self.folder, self.file = folder, open(folder / "held.csv", "w")  # noqa: SIM115
        self.writer, self.logger = csv.writer(self.file), logging.getLogger("chatty")

    def render(self):
        raise AssertionError

    def move(self, a):
        print("stepping", a)
        sys.stderr.write("stepping")
        self.logger.warning("stepping")
        self.writer.writerow(a)
        self.file.write(f"{a}\n")
        self.file.flush()
        with open(self.folder / "opened.txt", "a") as file:
            print(a, file=file)
        os.makedirs(self.folder / "more", exist_ok=True)
        (self.folder / "path.txt").write_text(str(a))
        np.savetxt(self.folder / "array.txt", self.x)
        plt.plot(self.x)
        time.sleep(1)
        self.render()
        return super().move(a)


def test_nothing_is_printed_drawn_or_written(tmp_path, capfd, caplog):
    env = Chatty(tmp_path)
    assert trace_task(env).problem.x.numel() == 3
    env.file.close()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("held.csv", "")]
    assert capfd.readouterr() == ("", "") and not caplog.records and not plt.get_fignums()


class Wired(Plant):
    def __init__(self, send):
        self.send = send

    def move(self, a):
        try:
            self.send(a.tobytes())
        except:  # noqa: E722
            self.failed = True
        return super().move(a)


@pytest.mark.parametrize("way", ["method", "closure", "file", "descriptor"])
def test_a_wire_to_a_machine_is_refused_before_anything_is_sent(way):
    wire, machine = socket.socketpair()
    with wire, machine, wire.makefile("wb", 0) as file:
        number = wire.fileno()
        ways = {"method": wire.send, "closure": lambda data: wire.sendall(data), "file": file.write}
        send = ways.get(way, lambda data: os.write(number, data))
        with pytest.raises(ValueError, match=r"(socket|posix\.write).*test_sandbox\.py:\d+"):
            trace_task(Wired(send))
        wire.send(b"!")
        assert machine.recv(100) == b"!"


def test_a_serial_port_and_a_subprocess_are_refused(tmp_path):
    machine, port = os.openpty()
    name, marker = os.ttyname(port), str(tmp_path / "marker")
    with pytest.raises(ValueError, match="serial port"):
        trace_task(Wired(lambda data: open(name, "wb").write(data)))  # noqa: SIM115
    with pytest.raises(ValueError, match="subprocess"):
        trace_task(Wired(lambda data: subprocess.run(["touch", marker], check=False)))
    with pytest.raises(ValueError, match="writes the file"):
        trace_task(Wired(lambda data: np.zeros(1).tofile(marker)))
    os.write(port, b"!")
    assert os.read(machine, 100) == b"!" and not os.path.exists(marker)
    os.close(machine), os.close(port)


class Spectral(Plant):
    def move(self, a):
        self.x = np.fft.irfft(np.fft.rfft(self.x + a[0]), 3)
        return 0.0


class OnTheClock(Plant):
    def move(self, a):
        self.x = self.x + a[0] + time.perf_counter() % 1
        return 0.0


class Nested(Plant):
    def move(self, a):
        self.push(a)
        return 0.0

    def push(self, a):
        class Force:
            size = a[0]

        self.x += Force.size


class Drawn(Plant):
    def move(self, a):
        return super().move(a) - (10 if plt.Circle((0, 0), 1).contains_point(self.x[:2]) else 0)


class Endless(Plant):
    def move(self, a):
        while self.t >= 0:
            self.x = -self.x


class Thicket(Plant):
    def move(self, a):
        def search(depth, value):
            if depth == 0:
                return value
            return search(depth - 1, value * 3) if value % 1 > 0.5 else search(depth - 1, value * 5)

        return search(40, a[0]) % 1


def test_a_failed_trace_names_the_file_the_line_and_the_construct():
    line = line_of("self.x = np.fft.irfft(np.fft.rfft(self.x + a[0]), 3)")
    with pytest.raises(ValueError, match=rf"Spectral cannot be traced.*numpy\.rfft.*{line}.*task="):
        trace_task(Spectral())
    with pytest.raises(ValueError, match=rf"ClassDef construct.*{line_of('class Force:')}"):
        trace_task(Nested())


def test_a_trace_that_real_steps_contradict_is_refused():
    with pytest.raises(ValueError, match=r"the trace gives .* for the next x\[0\], but the real"):
        trace_task(OnTheClock())


def test_a_result_of_a_silenced_library_is_not_trusted():
    with pytest.raises(ValueError, match=r"library for drawing.*contains_point"):
        trace_task(Drawn())


@pytest.mark.parametrize("kind", [Endless, Thicket])
def test_a_step_without_end_is_given_up(kind, monkeypatch):
    monkeypatch.setattr(tracer, "TIME_LIMIT", 1.0)
    threads = threading.active_count()
    with pytest.raises(ValueError, match=r"(not finished after 1 s|over).*test_sandbox\.py:\d+"):
        trace_task(kind())
    assert threading.active_count() == threads


STEPS_TAKEN = 0


class Counting(idioms.Plant):
    def move(self, a):
        global STEPS_TAKEN
        STEPS_TAKEN += 1
        return super().move(a)


def test_saving_a_copy_that_writes_a_global_takes_nothing_of_the_real_module():
    (env := Counting()).reset(seed=0)
    mirror = Mirror(sandbox := Sandbox(env), access_to)
    sandbox.env.step(np.zeros(2))
    mirror.rewind()
    saved = {id(container) for container, *_ in mirror.save()}
    assert id(sandbox.namespaces[__name__]) in saved
    assert not {id(globals()), id(vars(builtins))} & saved and STEPS_TAKEN == 0
