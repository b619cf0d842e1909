sla2_test(agent_test SOURCES agent_test.cpp PCH service PRIVATE sla2_agent)

sla2_pytest(worker_processes)
