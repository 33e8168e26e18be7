"""The look-elsewhere effect: a scan's global significance, from toys that its signals share."""
