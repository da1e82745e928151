"""A file for each way in which D or R may be misread. Its ``changes(refit)`` yields those that would mend it."""
