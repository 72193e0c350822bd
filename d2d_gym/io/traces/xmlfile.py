"""Streaming XML, with entities refused."""

from typing import TextIO
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from d2d_gym.errors import InputError
from d2d_gym.io.textfile import FilePath, error_at


class XmlReader:
    """A subclass sets the handlers of `expat`. They are called directly, so no tree is built."""

    def __init__(self, path: FilePath) -> None:
        self.path, self.skipped_lines = path, 0
        self.xml = DefusedXMLParser(target=object())
        self.expat = self.xml.parser
        self.expat.ordered_attributes = False
        self.expat.DefaultHandlerExpand = None

    @property
    def line(self) -> int:
        """The line that the parser has reached."""
        return self.expat.CurrentLineNumber + self.skipped_lines

    def error(self, problem: str) -> InputError:
        """An error about the current line."""
        return error_at(self.path, self.line, problem)

    def parse(self, text: TextIO) -> None:
        """Feed the whole text to the handlers."""
        block = text.read(2**20)
        self.skipped_lines = block[: len(block) - len(block.lstrip())].count("\n")
        block = block.lstrip()
        try:
            while block:
                self.xml.feed(block)
                block = text.read(2**20)
            self.xml.close()
        except DefusedXmlException:
            problem = "the XML declares entities, which are not expanded"
            raise self.error(f"{problem}: remove its DOCTYPE") from None
        except ParseError as error:
            raise self.error(f"the XML is damaged or cut short: {ErrorString(error.code)}") from None
