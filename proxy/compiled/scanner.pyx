"""The twin of `proxy/rules/scanner.py`. Every byte that it reads may be a client's."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.object cimport PyObject_Hash
from libc.stdint cimport uint32_t
from libc.string cimport memchr, memcmp, memcpy

from proxy import limits
from proxy.rules import names as _names, scanner as _twin

ctypedef const unsigned char* Text

cdef enum:
    KNOWN_NAMES = 2048
    WAYS = 4
    LONGEST_KNOWN_NAME = 64
    MAX_SUMMARIZED = 16 * 1024
    MAX_FORWARDED_LINES = 40

assert MAX_SUMMARIZED == limits.MAX_LIST_FIELD
assert MAX_FORWARDED_LINES == _twin.MAX_FORWARDED_LINES
cdef int MAX_REQUEST_FIELDS = limits.MAX_REQUEST_FIELDS
cdef long SHOWN_WHOLE = _names.SHOWN_WHOLE, SHOWN_EMPTY = _names.SHOWN_EMPTY
cdef long SHOWN_WITHOUT_VALUES = _names.SHOWN_WITHOUT_VALUES
cdef long HOP_BY_HOP = _names.HOP_BY_HOP, LENGTH = _names.LENGTH, SET_BY_US = _names.SET_BY_US

cdef bint[256] IS_TOKEN = [
    chr(byte) in "!#$%&'*+.^_`|~-" or bytes([byte]).isalnum() for byte in range(256)
]


@cython.final
cdef class Name:
    cdef bytes as_sent, lower
    cdef long kinds


cdef struct Line:
    Text start, colon, end  # `end` is past its line feed.


@cython.final
cdef class Scanner:
    cdef object _kind_of, _make, _make_with_repeats
    cdef list _names  # For each hash, the latest WAYS names that had it.

    def __cinit__(self, kind_of, make, make_with_repeats):
        self._make, self._make_with_repeats = make, make_with_repeats
        self._kind_of, self._names = kind_of, [None] * KNOWN_NAMES

    def scan(self, bytes data not None, Py_ssize_t start, Py_ssize_t max_size, int max_lines):
        if not 0 <= start <= PyBytes_GET_SIZE(data) or max_size < 0:
            return None
        cdef Text first = _text(data) + start
        cdef Text stop = first + min(max_size, PyBytes_GET_SIZE(data) - start)
        return self._scan(first, stop, max_lines)

    def summarize(self, bytes data not None, Py_ssize_t start):
        if not 0 <= start <= PyBytes_GET_SIZE(data):
            return None
        cdef Text first = _text(data) + start
        cdef Text stop = first + min(<Py_ssize_t>MAX_SUMMARIZED, PyBytes_GET_SIZE(data) - start)
        cdef bint is_get = _starts_with(first, stop, b"GET /")
        if not (is_get or _starts_with(first, stop, b"HEAD /")):
            return None
        cdef Text target = first + (4 if is_get else 5), target_end = target
        while target_end < stop and target_end[0] > b" " and target_end[0] not in b"#\x7f":
            target_end += 1
        cdef bint is_old = _starts_with(target_end, stop, b" HTTP/1.0\r\n")
        if not (is_old or _starts_with(target_end, stop, b" HTTP/1.1\r\n")):
            return None

        cdef unsigned char[MAX_SUMMARIZED] summary  # No line grows by being shown.
        cdef Text fields = target_end + len(b" HTTP/1.1\r\n")
        cdef Line line = Line(fields, fields, fields)
        cdef Py_ssize_t length = 0
        for _ in range(MAX_REQUEST_FIELDS):
            if not _read_strict_line(line.end, stop, &line):
                return None
            length += _show(line, self._name(line).kinds, summary + length)
            if _is_line_end(line.end, stop):
                return (
                    b"GET" if is_get else b"HEAD",
                    _copy(target, target_end),
                    "1.0" if is_old else "1.1",
                    _copy(summary, summary + length),
                    fields - _text(data),
                    line.end + 2 - _text(data),
                )
        return None

    def summarize_response(self, bytes data not None):
        cdef Text first = _text(data)
        cdef Text stop = first + min(<Py_ssize_t>MAX_SUMMARIZED, PyBytes_GET_SIZE(data))
        cdef Text first_end = <Text>memchr(first, b"\r", stop - first)
        if first_end == NULL or not _is_line_end(first_end, stop):
            return None
        cdef unsigned char[MAX_SUMMARIZED] summary, kept
        cdef Line line = Line(first, first, first_end + 2)
        cdef Py_ssize_t summary_size = line.end - first, kept_size = 0
        cdef long kinds
        length = b""
        memcpy(summary, first, summary_size)
        for _ in range(MAX_REQUEST_FIELDS):
            if not _read_strict_line(line.end, stop, &line):
                return None
            kinds = self._name(line).kinds
            summary_size += _show(line, kinds, summary + summary_size)
            if not kinds & (HOP_BY_HOP | LENGTH):
                memcpy(kept + kept_size, line.start, line.end - line.start)
                kept_size += line.end - line.start
            elif kinds & LENGTH:
                length = _copy(line.colon + 2, line.end - 2)
            if _is_line_end(line.end, stop):
                return (
                    _copy(summary, summary + summary_size),
                    _copy(kept, kept + kept_size),
                    length,
                    _copy(line.end + 2, _end(data)),
                )
        return None

    def forwarded(self, bytes data not None, Py_ssize_t start, dict rewrites not None):
        if not 0 <= start <= PyBytes_GET_SIZE(data):
            raise ValueError("the start is outside the data")
        cdef Py_hash_t[MAX_FORWARDED_LINES] seen
        cdef Py_ssize_t count = 0, earlier
        cdef list kept = []
        cdef Text run = _text(data) + start  # Where the lines begin that are yet to be copied.
        cdef Line line = Line(run, run, run)
        cdef Name name
        while not _is_line_end(line.end, _end(data)):
            if count == MAX_FORWARDED_LINES or not _read_strict_line(line.end, _end(data), &line):
                return None
            name = self._name(line)
            seen[count] = PyObject_Hash(name.lower)
            for earlier in range(count):
                if seen[earlier] == seen[count]:
                    return None
            count += 1
            if name.kinds & (HOP_BY_HOP | SET_BY_US):
                value = None
            elif name.lower in rewrites:
                value = rewrites[name.lower]
                if callable(value):
                    value = value(_copy(line.colon + 2, line.end - 2))
            else:
                continue
            if value is None:
                kept.append(_copy(run, line.start))
                run = line.end
            else:
                kept.append(_copy(run, line.colon + 2))
                kept.append(value)
                run = line.end - 2
        kept.append(_copy(run, line.end))
        return b"".join(kept)

    def pick(self, bytes data not None, Py_ssize_t start, long kinds):
        if not 0 <= start <= PyBytes_GET_SIZE(data):
            raise ValueError("the start is outside the data")
        cdef Text stop = _text(data) + min(PyBytes_GET_SIZE(data), start + MAX_SUMMARIZED)
        cdef Line line = Line(NULL, NULL, _text(data) + start)
        cdef unsigned char[MAX_SUMMARIZED + 2] picked
        cdef Py_ssize_t length = 0
        while not _is_line_end(line.end, stop) and _next_line(&line, stop):
            if self._name(line).kinds & kinds:
                memcpy(picked + length, line.start, line.end - line.start)
                length += line.end - line.start
        memcpy(picked + length, b"\r\n", 2)
        return self._scan(picked, picked + length + 2, MAX_REQUEST_FIELDS)

    def value(self, bytes data not None, Py_ssize_t start, bytes name not None, default):
        if not 0 <= start <= PyBytes_GET_SIZE(data):
            raise ValueError("the start is outside the data")
        cdef Text at = _text(data) + start, stop = _end(data), feed
        cdef Py_ssize_t length = PyBytes_GET_SIZE(name)
        cdef bytes found = None
        while not _is_line_end(at, stop):
            feed = <Text>memchr(at, b"\n", stop - at)
            if feed == NULL:
                break
            if feed - at > length + 2 and at[length] == b":" and _is_named(at, _text(name), length):
                value = _copy(at + length + 2, feed - 1)
                found = value if found is None else found + b", " + value
            at = feed + 1
        return default if found is None else found.strip()

    cpdef long kinds_of(self, dict names) except -1:
        cdef long kinds = 0
        cdef bytes name
        for name in names:
            if name is None:
                raise TypeError("a name must be bytes")
            kinds |= self._name(Line(_text(name), _end(name), NULL)).kinds
        return kinds

    def changed(self, dict values not None, dict changes not None, dict earlier):
        for name, value in changes.items():
            if values.get(name, value) != value:
                break
        else:
            return None
        cdef dict made = {} if earlier is None else earlier.copy()
        values = values.copy()
        for name, value in changes.items():
            if name in values:
                made[name] = value
                if value is None:
                    del values[name]
                else:
                    values[name] = value
        return values, self.kinds_of(values), made

    def without(self, bytes block not None, is_dropped):
        cdef list kept = []
        cdef Text run = _text(block)  # Where the lines begin that are yet to be copied.
        cdef Line line = Line(run, run, run)
        while _next_line(&line, _end(block)):
            if is_dropped(self._name(line).lower):
                kept.append(_copy(run, line.start))
                run = line.end
        kept.append(_copy(run, line.end))
        return b"".join(kept)

    def edited(self, bytes block not None, dict changes not None):
        cdef list kept = []
        cdef dict left = changes.copy()
        cdef Text run = _text(block)
        cdef Line line = Line(run, run, run)
        while _next_line(&line, _end(block)):
            name = self._name(line).lower
            if name in changes:
                value = left.pop(name, None)
                if value is None:
                    kept.append(_copy(run, line.start))
                else:
                    kept += (_copy(run, line.colon), b": ", value, b"\r\n")
                run = line.end
        kept.append(_copy(run, line.end))
        return b"".join(kept)

    def template(self, bytes head not None):
        cdef list kept = [], values = []
        cdef Text run = _text(head), stop = _end(head)
        cdef Text end = _line_end(run, stop), start, colon
        while end < stop:
            start = end + 2
            end = _line_end(start, stop)
            colon = <Text>memchr(start, b":", end - start)
            if colon != NULL and self._name(Line(start, colon, end)).kinds:
                kept.append(_escaped(run, colon + 1))
                values.append(_copy(colon + 1, end))
                run = end
        kept.append(_escaped(run, stop))
        return b"%b".join(kept), b"\n".join(values)

    cdef object _scan(self, Text first, Text stop, int max_lines):
        cdef Text at = first
        cdef Line line
        cdef Name name
        cdef dict values = {}
        cdef long kinds = 0
        cdef Py_ssize_t count = 0
        while not _is_line_end(at, stop):
            if count >= max_lines or not _read_strict_line(at, stop, &line):
                return None
            name = self._name(line)
            values[name.lower] = _copy(line.colon + 2, line.end - 2)
            kinds |= name.kinds
            count += 1
            at = line.end
        if count > len(values):
            return self._make_with_repeats(_copy(first, at))
        return self._make(_copy(first, at), values, kinds)

    cdef Name _name(self, Line line):
        cdef Py_ssize_t place, length = line.colon - line.start
        cdef uint32_t hashed = length
        if length:  # These few bytes tell most names apart.
            for place in (0, length // 3, length // 2, length - 1 - length // 6, length - 1):
                hashed = (hashed + line.start[place]) * 0x9E3779B1U
        cdef Py_ssize_t first = (hashed >> 16) % (KNOWN_NAMES // WAYS) * WAYS
        cdef Name name
        for place in range(first, first + WAYS):
            name = <Name>self._names[place]
            if name is not None and PyBytes_GET_SIZE(name.as_sent) == length:
                if memcmp(_text(name.as_sent), line.start, length) == 0:
                    return name
        name = Name.__new__(Name)
        name.as_sent = _copy(line.start, line.colon)
        name.lower = name.as_sent.lower()
        name.kinds = self._kind_of(name.lower)
        if length <= LONGEST_KNOWN_NAME:
            for place in range(first + WAYS - 1, first, -1):
                self._names[place] = self._names[place - 1]
            self._names[first] = name
        return name


cdef bint _read_strict_line(Text start, Text stop, Line* line) noexcept:
    cdef Text colon = start
    while colon < stop and IS_TOKEN[colon[0]]:
        colon += 1
    if colon == start or stop - colon < 4 or colon[0] != b":" or colon[1] != b" ":
        return False
    cdef Text value = colon + 2
    cdef Text end = <Text>memchr(value, b"\r", stop - value)
    if end == NULL or not _is_line_end(end, stop) or _has_control_byte(value, end - value):
        return False
    line[0] = Line(start, colon, end + 2)
    return end == value or not (_is_blank(value[0]) or _is_blank(end[-1]))


cdef inline Py_ssize_t _show(Line line, long kinds, unsigned char* shown) noexcept:
    """Writes a strict line as a summary has it, and returns its length there."""
    if not kinds & (SHOWN_WHOLE | SHOWN_WITHOUT_VALUES | SHOWN_EMPTY):
        return 0
    cdef Text at = line.end - 2 if kinds & SHOWN_WHOLE else line.colon + 2
    cdef Py_ssize_t length = at - line.start
    cdef bint is_in_value = False
    memcpy(shown, line.start, length)
    while kinds & SHOWN_WITHOUT_VALUES and at < line.end - 2:
        is_in_value &= at[0] not in b";, \t"
        if not is_in_value:
            shown[length] = at[0]
            length += 1
            is_in_value = at[0] == b"="
        at += 1
    memcpy(shown + length, b"\r\n", 2)
    return length + 2


cdef inline bint _starts_with(Text at, Text stop, bytes prefix) noexcept:
    cdef Py_ssize_t length = PyBytes_GET_SIZE(prefix)
    return stop - at >= length and memcmp(at, _text(prefix), length) == 0


cdef inline bint _is_named(Text text, Text lower, Py_ssize_t length) noexcept:
    cdef Py_ssize_t place
    for place in range(length):
        if text[place] + (32 if b"A" <= text[place] <= b"Z" else 0) != lower[place]:
            return False
    return True


cdef inline bint _has_control_byte(Text text, Py_ssize_t length) noexcept:
    """It looks at every byte, with no branch, so that the compiler can vectorise it."""
    cdef unsigned char found = 0
    cdef Py_ssize_t place
    for place in range(length):
        found |= ((text[place] < 0x20) & (text[place] != 0x09)) | (text[place] == 0x7F)
    return found


cdef inline bint _next_line(Line* line, Text stop) noexcept:
    """In a block that has been checked. In any other, it stops at a line without a colon."""
    cdef Text start = line.end
    cdef Text feed = <Text>memchr(start, b"\n", stop - start)
    if feed == NULL:
        return False
    cdef Text colon = <Text>memchr(start, b":", feed - start)
    if colon != NULL:
        line[0] = Line(start, colon, feed + 1)
    return colon != NULL


cdef inline Text _line_end(Text at, Text stop) noexcept:
    """Where the next CRLF begins, or else `stop`."""
    while True:
        at = <Text>memchr(at, b"\r", stop - at)
        if at == NULL:
            return stop
        if _is_line_end(at, stop):
            return at
        at += 1


cdef inline bytes _escaped(Text start, Text end):
    text = _copy(start, end)
    return text if memchr(start, b"%", end - start) == NULL else text.replace(b"%", b"%%")


cdef inline bint _is_line_end(Text at, Text stop) noexcept:
    return stop - at >= 2 and at[0] == b"\r" and at[1] == b"\n"


cdef inline bint _is_blank(unsigned char byte) noexcept:
    return byte == b" " or byte == b"\t"


cdef inline Text _text(bytes data) noexcept:
    return <Text>PyBytes_AS_STRING(data)


cdef inline Text _end(bytes data) noexcept:
    return _text(data) + PyBytes_GET_SIZE(data)


cdef inline bytes _copy(Text start, Text end):
    return PyBytes_FromStringAndSize(<const char*>start, end - start)
