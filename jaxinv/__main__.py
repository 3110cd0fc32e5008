from jaxinv.cli import main

main()
