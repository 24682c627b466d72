"""Files as such: text, tables and containers of named arrays, whatever they hold."""
