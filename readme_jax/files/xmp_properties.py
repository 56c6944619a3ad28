"""Replaces top-level properties of an XMP packet, however they are spelled.

An XML parser finds the properties, and only their bytes are changed. The result is always well
formed, because programs that use a strict parser would otherwise find no property in it at all.
"""

import re
from collections.abc import Callable, Mapping
from xml.parsers import expat

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
EMPTY_PACKET = (
    '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>'
    f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{RDF}"></rdf:RDF></x:xmpmeta>'
    '<?xpacket end="w"?>'
).encode()

# `ATTRIBUTE` and `TAG` can be this simple because they are applied only to text that the XML parser
# has already accepted as well formed.
ATTRIBUTE = re.compile(rb"""\s++([^\s=]++)\s*+=\s*+(?:"[^"]*+"|'[^']*+')""")
TAG = re.compile(rb"""<(?:[^>"']|"[^"]*+"|'[^']*+')*+>""")
XML_DECLARATION = re.compile(rb"\A<\?xml\s[^>]*+>")
BARE_AMPERSAND = re.compile(rb"&(?!#?\w++;)")
# The characters that XML cannot hold, even as character references.
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# Besides markup, this escapes line breaks, which a parser would normalise, and quotes, so that no
# reader that searches the bytes can take the text for an attribute.
ESCAPES = str.maketrans({character: f"&#{ord(character)};" for character in "\t\n\r'"}) | {
    ord("&"): "&amp;",
    ord("<"): "&lt;",
    ord(">"): "&gt;",
    ord('"'): "&quot;",
}

# Takes a property's namespace and its local name.
Selector = Callable[[str, str], bool]


class NotWellFormed(ValueError):
    """The packet cannot be parsed as XMP."""


def description(prefix: str, namespace: str, values: Mapping[str, str | None]) -> bytes:
    """Returns an `rdf:Description` with these text properties, leaving out the empty ones."""
    opening = f'<rdf:Description rdf:about="" xmlns:rdf="{RDF}" xmlns:{prefix}="{namespace}">'
    properties = (
        f"<{prefix}:{name}>{_escaped(text)}</{prefix}:{name}>"
        for name, text in values.items()
        if text
    )
    return "".join([opening, *properties, "</rdf:Description>"]).encode()


def replaced(packet: bytes, is_old: Selector, new_description: bytes = b"") -> bytes:
    """Returns the UTF-8 packet without the properties that `is_old` selects, and with new ones.

    Raises:
        NotWellFormed: if the packet is too damaged to edit.
    """
    packet = _repaired(packet)
    if b"\0" in packet:  # the parser would take it for UTF-16, which our patterns cannot match
        raise NotWellFormed("it is not UTF-8")
    finder = _PropertyFinder(packet, is_old)
    if finder.end_of_rdf is None:
        raise NotWellFormed("it has no properties")
    edits = [(start, end, b"") for start, end in finder.spans]
    edits.append((finder.end_of_rdf, finder.end_of_rdf, new_description))
    pieces, at = [], 0
    for start, end, replacement in sorted(edits):
        pieces += [packet[at:start], replacement]
        at = max(at, end)  # one selected property may lie inside another
    return b"".join([*pieces, packet[at:]])


def _escaped(text: str) -> str:
    return NOT_IN_XML.sub("\ufffd", text).translate(ESCAPES)


def _repaired(packet: bytes) -> bytes:
    """Mends the faults that cameras and scripts often leave, and removes the packet's padding.

    Those faults are stray bytes at either end, Latin-1 text, and an `&` that is not escaped.
    """
    packet = XML_DECLARATION.sub(b"", packet[packet.find(b"<") : packet.rfind(b">") + 1])
    text = packet.decode(errors="surrogateescape")
    packet = re.sub("[\udc80-\udcff]", lambda found: chr(ord(found[0]) & 0xFF), text).encode()
    if b"<![CDATA[" not in packet:  # inside such a section, `&` is ordinary text
        packet = BARE_AMPERSAND.sub(b"&amp;", packet)
    body, opening, trailer = packet.rpartition(b"<?xpacket end")
    return body.rstrip() + opening + trailer


class _PropertyFinder:
    """Parses a packet, and notes where the selected properties lie.

    A property inside another one is left alone, since it describes something else, such as an
    ingredient of the picture.

    Attributes:
        spans: the start and end offset of each selected attribute or element.
        end_of_rdf: the offset of the closing tag of `rdf:RDF`.
    """

    def __init__(self, packet: bytes, is_selected: Selector) -> None:
        self.spans: list[tuple[int, int]] = []
        self.end_of_rdf: int | None = None
        self._packet, self._is_selected = packet, is_selected
        self._open: list[tuple[str, int]] = []  # the name and offset of each open element
        self._parser = parser = expat.ParserCreate("UTF-8", namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        try:
            parser.Parse(packet, True)
        except expat.ExpatError as error:
            raise NotWellFormed(expat.ErrorString(error.code)) from None

    def _refuse_doctype(self, *_: object) -> None:
        raise NotWellFormed("it has a DOCTYPE")  # whose entities could hide a property, or be huge

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        start = self._parser.CurrentByteIndex
        if self._is_below_rdf(levels=1):
            # The parser gives the attributes in their order, but without namespace declarations.
            written = ATTRIBUTE.finditer(self._packet, start, self._end_of_tag(start))
            plain = (each for each in written if each[1].partition(b":")[0] != b"xmlns")
            for found, attribute in zip(plain, attributes, strict=True):
                if self._selects(attribute):
                    self.spans.append(found.span())
        self._open.append((name, start))

    def _end(self, name: str) -> None:
        _, start = self._open.pop()
        if name != f"{RDF} RDF" and not (self._is_below_rdf(levels=2) and self._selects(name)):
            return
        end, closing = self._end_of_tag(start), self._parser.CurrentByteIndex
        is_empty = self._packet.endswith(b"/>", start, end)
        if name != f"{RDF} RDF":
            self.spans.append((start, end if is_empty else self._end_of_tag(closing)))
        elif not is_empty:
            self.end_of_rdf = closing

    def _is_below_rdf(self, levels: int) -> bool:
        """Returns whether the current element lies exactly `levels` levels below `rdf:RDF`.

        An `rdf:Description` is one level below it, and that description's properties are two.
        """
        return len(self._open) >= levels and self._open[-levels][0] == f"{RDF} RDF"

    def _selects(self, name: str) -> bool:
        namespace, _, local_name = name.rpartition(" ")
        return self._is_selected(namespace, local_name)

    def _end_of_tag(self, start: int) -> int:
        found = TAG.match(self._packet, start)
        assert found, "the parser has accepted this tag"
        return found.end()
