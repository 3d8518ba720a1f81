"""The package's one logger."""

import logging


class _InKeywords(logging.Filter):
    """Names options as Python does. The command prints a record's `in_flags` instead."""

    def filter(self, record: logging.LogRecord) -> bool:
        record.in_flags = message = record.getMessage()
        if "--" in message:
            from blitz_ooc.keywords import in_keywords

            record.msg, record.args = in_keywords(message), ()
        return True


log = logging.getLogger("blitz_ooc")
log.addFilter(_InKeywords())
