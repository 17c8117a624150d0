"""The kfengine service: sessions, REST, WebSockets and the command line."""
