"""The twin of `proxy/rules/scanner.py`. Every byte that it reads may be a client's."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from libc.stdint cimport uint32_t
from libc.string cimport memchr, memcmp

ctypedef const unsigned char* Text

cdef enum:
    KNOWN_NAMES = 1024
    LONGEST_KNOWN_NAME = 64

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
    cdef object _kind_of
    cdef list _names  # By their hash. A name takes the place of another with the same.

    def __cinit__(self, kind_of):
        self._kind_of, self._names = kind_of, [None] * KNOWN_NAMES

    def scan(self, bytes data not None, Py_ssize_t start, Py_ssize_t max_size):
        if not 0 <= start <= PyBytes_GET_SIZE(data) or max_size < 0:
            return None
        cdef Text first = _text(data) + start, at = first
        cdef Text stop = first + min(max_size, PyBytes_GET_SIZE(data) - start)
        cdef Line line
        cdef Name name
        cdef dict values = {}
        cdef long kinds = 0
        cdef Py_ssize_t count = 0
        while not _is_line_end(at, stop):
            if not _read_strict_line(at, stop, &line):
                return None
            name = self._name(line)
            values[name.lower] = _copy(line.colon + 2, line.end - 2)
            kinds |= name.kinds
            count += 1
            at = line.end
        return _copy(first, at), values, kinds, count

    def kinds_of(self, names):
        cdef long kinds = 0
        cdef bytes name
        for name in names:
            if name is None:
                raise TypeError("a name must be bytes")
            kinds |= self._name(Line(_text(name), _end(name), NULL)).kinds
        return kinds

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

    cdef Name _name(self, Line line):
        cdef Py_ssize_t place, length = line.colon - line.start
        cdef uint32_t hashed = length
        for place in range(min(length, <Py_ssize_t>LONGEST_KNOWN_NAME)):
            hashed = hashed * 33 + line.start[place]
        place = (hashed ^ (hashed >> 11)) % KNOWN_NAMES
        cdef Name name = <Name>self._names[place]
        if name is not None and PyBytes_GET_SIZE(name.as_sent) == length:
            if memcmp(_text(name.as_sent), line.start, length) == 0:
                return name
        name = Name.__new__(Name)
        name.as_sent = _copy(line.start, line.colon)
        name.lower = name.as_sent.lower()
        name.kinds = self._kind_of(name.lower)
        if length <= LONGEST_KNOWN_NAME:
            self._names[place] = name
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
