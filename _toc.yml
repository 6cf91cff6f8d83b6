format: jb-book
root: book/welcome
parts:
  - caption: Foundations
    numbered: 1
    chapters:
      - file: book/primer
  - caption: Three exact methods, one switch
    numbered: 1
    chapters:
      - file: book/compensation
      - file: book/boundary-values
      - file: book/uniformization
  - caption: Appendices
    chapters:
      - file: book/appendices/notation
      - file: book/appendices/methods
      - file: book/appendices/api
      - file: book/appendices/sources
