// Authsome is the audit log for AI agents.
package main

func main() {}
