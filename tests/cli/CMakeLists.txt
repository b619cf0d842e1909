sla2_test(cli_test PCH plain SOURCES terminal_test.cpp PRIVATE sla2_cli)

sla2_pytest(cli_processes)
