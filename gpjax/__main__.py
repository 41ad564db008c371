from gpjax._command.main import run

run()
