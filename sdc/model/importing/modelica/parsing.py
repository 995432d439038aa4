"""A Modelica file as pymoca's syntax tree, with those parts kept that pymoca's own listener leaves out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import antlr4
from pymoca import ast, parser
from pymoca.generated.ModelicaLexer import ModelicaLexer
from pymoca.generated.ModelicaParser import ModelicaParser

from sdc.decoding import find_encoding
from sdc.errors import InputError
from sdc.model.importing.modelica.limits import BRACKETS


@dataclass(frozen=True)
class Call:
    """A function's call. With `iterators`, its one argument is the array that they generate."""

    function: Any
    arguments: list[Any]
    named: dict[str, Any]
    iterators: list[Any]


@dataclass(frozen=True)
class Matrix:
    rows: list[list[Any]]


@dataclass(frozen=True)
class Unsupported:
    """Syntax that is refused if the imported model turns out to use it."""

    what: str


def parse(path: Path) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The package that a file lies `within`, and its classes."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a .mo file, or of a package's folder.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"The Modelica file {path} cannot be read: {error.strerror}. Check the path.") from None
    text = content.decode(find_encoding(content), "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a") + "\n"
    lexer = ModelicaLexer(antlr4.InputStream(text))
    tokens, listener = antlr4.CommonTokenStream(lexer), _Listener()
    reader = ModelicaParser(tokens)
    for part in (lexer, reader):
        part.removeErrorListeners()
        part.addErrorListener(parser.ModelicaParserErrorListener())
    try:
        _check_brackets(path, tokens)
        tree = reader.stored_definition()
        if (left := tokens.LT(1)).type != antlr4.Token.EOF:
            raise SyntaxError(f"{left.text!r} starts no class", ("", left.line, 0, ""))
        _Walker().walk(listener, tree)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}, is no valid Modelica: {error.msg[:150]}. Correct it.") from None
    except (KeyError, NotImplementedError, AssertionError, AttributeError, TypeError, RecursionError):
        raise InputError(f"{path}, line {listener.line}, has Modelica that pymoca cannot read. Simplify it.") from None
    file = listener.file_node
    return (tuple(file.within[0].to_tuple()) if file.within else ()), dict(file.classes)


def _check_brackets(path: Path, tokens: Any) -> None:
    """The parser's time grows steeply with their depth."""
    tokens.fill()
    depth = 0
    for token in tokens.tokens:
        if token.text in ("(", "[", "{"):
            depth += 1
            BRACKETS.check(depth, f"The depth of brackets in {path}, line {token.line},")
        elif token.text in (")", "]", "}"):
            depth -= 1


class _Walker(antlr4.ParseTreeWalker):
    """Skips annotations, which hold drawings and hints to tools."""

    def walk(self, listener: Any, tree: Any) -> None:
        if isinstance(tree, ModelicaParser.AnnotationContext):
            listener.ast[tree] = None
        else:
            super().walk(listener, tree)


class _Listener(parser.ASTListener):
    line = 1

    def enterEveryRule(self, ctx: Any) -> None:
        self.line = ctx.start.line

    def exitComposition(self, ctx: Any) -> None:
        super().exitComposition(ctx)
        self.class_node.external = any(child.getText() == "external" for child in ctx.getChildren(_is_word))

    def exitClass_spec_base(self, ctx: Any) -> None:
        super().exitClass_spec_base(ctx)
        self.class_node.base_prefixes = _words(ctx.base_prefix().type_prefix())

    def enterComponent_clause(self, ctx: Any) -> None:
        super().enterComponent_clause(ctx)
        self.ast[ctx].prefixes = _words(ctx.type_prefix())

    def exitComponent_clause(self, ctx: Any) -> None:
        own = [_dimensions(symbol) for symbol in self.ast[ctx].symbol_list]
        super().exitComponent_clause(ctx)
        shared = self.ast[ctx.array_subscripts()] if ctx.array_subscripts() else []
        for symbol, dimensions in zip(self.ast[ctx].symbol_list, own, strict=True):
            symbol.dimensions = [[*dimensions, *shared]]

    def exitComponent_declaration(self, ctx: Any) -> None:
        super().exitComponent_declaration(ctx)
        self.ast[ctx].text = ctx.declaration().getText()
        if condition := ctx.condition_attribute():
            self.ast[ctx].condition = self.ast[condition.expression()]

    def exitElement(self, ctx: Any) -> None:
        super().exitElement(ctx)
        if ctx.start.text == "redeclare":
            for element in getattr(self.ast[ctx], "symbol_list", [self.ast[ctx]]):
                element.redeclared = True

    def exitConstraining_clause(self, ctx: Any) -> None:
        if ctx.class_modification() and ctx.class_modification().argument_list():
            self.class_node.equations.append(Unsupported("a modifier after constrainedby"))

    def exitArgument(self, ctx: Any) -> None:
        super().exitArgument(ctx)
        self.ast[ctx].each = (
            ctx.element_modification_or_replaceable() or ctx.element_redeclaration()
        ).EACH() is not None

    def exitImport_clause(self, ctx: Any) -> None:
        if ctx.import_list() is None:
            super().exitImport_clause(ctx)
            return
        self.ast[ctx] = None
        for name in ctx.import_list().getText().split(","):
            self.class_node.imports[name] = ast.ComponentRef.from_string(
                f"{ctx.component_reference().getText()}.{name}"
            )

    def exitSimple_expression(self, ctx: Any) -> None:
        super().exitSimple_expression(ctx)
        if len(ctx.expr()) == 3:  # pymoca reads start:step:stop as start:stop:step
            start, step, stop = (self.ast[part] for part in ctx.expr())
            self.ast[ctx] = ast.Slice(start=start, stop=stop, step=step)

    def exitFor_index(self, ctx: Any) -> None:
        values = self.ast[ctx.expression()] if ctx.expression() else Unsupported("a for-loop without a range")
        self.ast[ctx] = ast.ForIndex(name=ctx.IDENT().getText(), expression=values)

    def exitPrimary_function(self, ctx: Any) -> None:
        self.ast[ctx] = self._call(self.ast[ctx.component_reference()], ctx.function_call_args().function_arguments())

    def exitPrimary_function_arguments(self, ctx: Any) -> None:
        self.ast[ctx] = self._call(ast.ComponentRef(name="array"), ctx.function_arguments())

    def exitEquation_function(self, ctx: Any) -> None:
        name = ast.ComponentRef.from_string(ctx.name().getText())
        self.ast[ctx] = self._call(name, ctx.function_call_args().function_arguments())

    def exitPrimary_expression_list(self, ctx: Any) -> None:
        self.ast[ctx] = Matrix([[self.ast[entry] for entry in row.expression()] for row in ctx.expression_list()])

    def exitPrimary_output_expression_list(self, ctx: Any) -> None:
        super().exitPrimary_output_expression_list(ctx)
        listed = ctx.output_expression_list()
        if listed.getChildCount() != 2 * len(listed.expression()) - 1:
            self.ast[ctx] = Unsupported("a list of results with one left out")

    def exitStatement_component_reference(self, ctx: Any) -> None:
        target = self.ast[ctx.component_reference()]
        if ctx.expression() is None:
            self.ast[ctx] = Unsupported(f"a call of {target} as a statement")
        else:
            self.ast[ctx] = ast.AssignmentStatement(left=[target], right=self.ast[ctx.expression()])

    def exitStatement_component_function(self, ctx: Any) -> None:
        super().exitStatement_component_function(ctx)
        arguments = ctx.function_call_args().function_arguments()
        self.ast[ctx].right = self._call(self.ast[ctx.component_reference()], arguments)

    def _call(self, function: Any, ctx: Any) -> Call:
        def value(argument: Any) -> Any:
            if isinstance(argument, ModelicaParser.Argument_functionContext):
                return Unsupported("a function as an argument")
            return self.ast[argument.expression()]

        call = Call(function, [], {}, [])
        for child in ctx.getChildren() if ctx else ():
            if isinstance(child, ModelicaParser.Function_argumentContext):
                call.arguments.append(value(child))
            elif isinstance(child, ModelicaParser.For_indicesContext):
                call.iterators.extend(self.ast[child])
            elif isinstance(child, ModelicaParser.Named_argumentsContext):
                call.named.update({n.IDENT().getText(): value(n.function_argument()) for n in child.named_argument()})
        return call


def _is_word(node: Any) -> bool:
    return isinstance(node, antlr4.TerminalNode)


def _words(ctx: Any) -> list[str]:
    return [word.getText() for word in ctx.getChildren()]


def _dimensions(symbol: Any) -> list[Any]:
    return [size for size in symbol.dimensions[0] if not (isinstance(size, ast.Primary) and size.value is None)]
